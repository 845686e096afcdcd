"""Starts programs, and times them.

A program's streams are files in memory, and its exit wakes us through a pidfd. So this script does not compete with it
for a core, and the polling of `Popen.wait` does not round its time.
"""

import os
import select
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from resource import struct_rusage
from typing import BinaryIO

from model import NATIVE, BenchError, Launch, Sample

TIME_LIMIT = 200
FOREIGN_TIME_LIMIT = 20
"""Shorter, so that a peer that hangs does not use up the budget."""
DEADLOCK_STATUS = 86
CONTEXT_SWITCHES = "context switches"

Command = Sequence[str | Path]


@dataclass(frozen=True)
class Exit:
    status: int
    seconds: float
    stdout: bytes
    stderr: str
    usage: struct_rusage

    @property
    def counts(self) -> dict[str, float]:
        """Only voluntary switches, in which a thread blocks. The others mostly show what else the machine runs."""
        return {CONTEXT_SWITCHES: self.usage.ru_nvcsw}


def memory_file(content: bytes = b"") -> BinaryIO:
    file = os.fdopen(os.memfd_create("bench"), "w+b")
    file.write(content)
    file.seek(0)
    return file


def content_of(file: BinaryIO) -> bytes:
    file.seek(0)
    return file.read()


@dataclass(frozen=True)
class Child:
    process: subprocess.Popen[bytes]
    start: float
    time_limit: float
    stdout: BinaryIO
    stderr: BinaryIO

    def exits_within(self, seconds: float) -> bool:
        descriptor = os.pidfd_open(self.process.pid)
        try:
            return bool(select.select([descriptor], [], [], seconds)[0])
        finally:
            os.close(descriptor)

    def wait(self) -> Exit:
        if not self.exits_within(self.time_limit):
            raise subprocess.TimeoutExpired(self.process.args, self.time_limit)
        _, status, usage = os.wait4(self.process.pid, 0)
        seconds = time.perf_counter() - self.start
        self.process.returncode = status = os.waitstatus_to_exitcode(status)
        return Exit(status, seconds, content_of(self.stdout), content_of(self.stderr).decode(errors="replace"), usage)


@contextmanager
def started(command: Command, launch: Launch = NATIVE, stdin: bytes = b"") -> Iterator[Child]:
    """Kills the program at the end, unless it has been waited for."""
    words = [*(launch.tool.words(launch.environment) if launch.tool else []), *command]
    environment = None if launch.tool else {**os.environ, **launch.environment}
    with memory_file(stdin) as source, memory_file() as stdout, memory_file() as stderr:
        start = time.perf_counter()
        with subprocess.Popen(words, stdin=source, stdout=stdout, stderr=stderr, env=environment) as process:
            try:
                yield Child(process, start, FOREIGN_TIME_LIMIT if launch.is_foreign else TIME_LIMIT, stdout, stderr)
            finally:
                process.kill()


def run_to_exit(command: Command, launch: Launch = NATIVE, stdin: bytes = b"") -> Exit:
    with started(command, launch, stdin) as child:
        return child.wait()


def execute(command: Command, launch: Launch = NATIVE, stdin: bytes = b"") -> Sample:
    """Runs a command that must succeed in silence. The value is its wall time in milliseconds."""
    done = run_to_exit(command, launch, stdin)
    if done.status != 0 or not all(launch.may_say(line) for line in done.stderr.splitlines()):
        raise BenchError(f"{command[0]} exited with {done.status}: {done.stderr}")
    return Sample(done.seconds * 1000, done.stdout, done.counts)


def printed_number(command: Command, launch: Launch = NATIVE) -> Sample:
    """For a program that measures itself. The value is the last word that it prints."""
    sample = execute(command, launch)
    try:
        return replace(sample, value=float(sample.result.split()[-1]), result=b"")
    except (IndexError, ValueError):
        raise BenchError(f"{command[0]} printed no number") from None


def text_of(*command: str | Path) -> str:
    return execute(command).result.decode().strip()


def deadlock(command: Command, launch: Launch = NATIVE) -> float:
    """Runs a command that must exit over a deadlock. Returns its wall time in milliseconds."""
    done = run_to_exit(command, launch)
    if done.status != DEADLOCK_STATUS:
        raise BenchError(f"`{' '.join(map(str, command))}` did not deadlock; is the machine busy?")
    return done.seconds * 1000
