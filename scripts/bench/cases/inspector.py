"""What it costs to inspect and to watch a program with 1,000 threads.

The cost of watching is the processor time of `dimmunix run` in the program's first 20 seconds.
"""

import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from model import BenchError, Case, Launch, Relation, Sample
from processes import TIME_LIMIT, Command, execute
from workshop import Workshop

THREADS = 1000
WATCHED_SECONDS = 20
ACTIVITIES = {"all idle": "epoll", "two are busy": "busy"}


@contextmanager
def waiting(command: Command) -> Iterator[int]:
    """Runs a program that waits for the end of its input, and must print no report. Yields the process's id."""
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe) as child:
        if child.stdout is None or child.stdout.readline() != b"ready\n":
            raise BenchError(f"{command[0]} did not start")
        yield child.pid
        said = child.communicate(timeout=TIME_LIMIT)[1]
    if child.returncode != 0 or said:
        raise BenchError(f"{command[0]} exited with {child.returncode}: {said.decode(errors='replace')}")


def processor_seconds(pid: int) -> float:
    return sum(int(file.read_text().split()[0]) for file in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def cases(shop: Workshop) -> Iterator[Case]:
    def program(activity: str) -> Command:
        return [shop.program("stuck/looks_stuck.c"), "input", activity, str(THREADS)]

    def inspect(activity: str, _: Launch) -> Sample:
        with waiting(program(activity)) as pid:
            return Sample(execute([shop.command, "inspect", str(pid)]).value / 1000)

    def watch(activity: str, _: Launch) -> Sample:
        with waiting([shop.command, "run", "--history", os.devnull, "--", *program(activity)]) as pid:
            before = processor_seconds(pid)
            time.sleep(WATCHED_SECONDS)
            return Sample((processor_seconds(pid) - before) / WATCHED_SECONDS * 100)

    for verb, run, unit, target in [("inspecting", inspect, "s", 2), ("watching", watch, "% of a core", 1)]:
        for words, activity in ACTIVITIES.items():
            name = f"{verb} {THREADS:,} threads, {words}"
            yield Case("inspector", name, unit, partial(run, activity), target, Relation.ABSOLUTE)
