"""What a benchmark is, and the directory that it works in."""

import os
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TIME_LIMIT = 200
SANITIZE = "-fsanitize=thread"
INSTRUMENT = "-DBY_DIMMUNIX_CC"
"""Among a workshop's flags, it builds with `dimmunix cc`."""
PEER = "BENCH_PEER"
"""Set in the environment of another library, which may write to standard error."""

Environment = dict[str, str]


class BenchError(Exception):
    """A program failed, reported something, or gave another result."""


@dataclass(frozen=True)
class Sample:
    value: float
    """Lower is better."""
    result: bytes = b""
    """Must be the same with and without a library."""


@dataclass(frozen=True)
class Mode:
    """A case once more, in the same rounds, for another table."""

    group: str
    name: str
    limit: float
    settings: Callable[[], Environment]
    rivals: dict[str, Callable[[], Sample]] = field(default_factory=dict)
    """Other tools for the same job. Each runs once."""


@dataclass(frozen=True)
class Case:
    group: str
    name: str
    unit: str
    run: Callable[[Environment], Sample]
    limit: float | None = None
    """The most that the ratio, or with `added` the difference, may be."""
    added: bool = False
    history: Callable[[], str] = field(default=str)
    modes: Sequence[Mode] = ()


def execute(command: Sequence[str | Path], extra: Environment, stdin: bytes = b"") -> Sample:
    """Runs a command that must succeed in silence. The value is its wall time in seconds."""
    start = time.perf_counter()
    done = subprocess.run(
        command,
        input=stdin or None,
        stdin=None if stdin else subprocess.DEVNULL,
        capture_output=True,
        env=os.environ | extra,
        timeout=TIME_LIMIT,
        check=False,
    )
    elapsed = time.perf_counter() - start
    if done.returncode != 0 or (done.stderr and PEER not in extra):
        raise BenchError(f"{command[0]} exited with {done.returncode}: {done.stderr.decode(errors='replace')}")
    return Sample(elapsed, done.stdout)


def printed_number(command: Sequence[str | Path], extra: Environment) -> Sample:
    """For a program that times itself."""
    return Sample(float(execute(command, extra).result.split()[-1]))


class Workshop:
    """Builds programs and inputs when they are first needed."""

    def __init__(self, directory: Path, command: Path, short: bool, flags: Sequence[str]) -> None:
        self.command = command
        self.directory = directory
        self.short = short
        self.flags = flags
        self.built: dict[str, Path] = {}
        directory.mkdir(parents=True, exist_ok=True)

    def with_flag(self, flag: str) -> "Workshop":
        return Workshop(self.directory, self.command, self.short, [*self.flags, flag])

    def sanitized(self) -> "Workshop":
        return self.with_flag(SANITIZE)

    def scaled(self, full: int) -> int:
        return max(1, full // 25) if self.short else full

    def program(self, source: str, *flags: str) -> Path:
        if source not in self.built:
            sources = ROOT / "c-tests"
            output = self.directory / (Path(source).stem + "".join(self.flags))
            options = [
                "-Wall",
                "-Werror",
                "-O2",
                "-g",
                "-pthread",
                f"-I{sources}",
                f"-I{ROOT}/include",
                *(flags or self.flags),
            ]
            compiler = [str(self.command), "cc", "cc"] if INSTRUMENT in self.flags else ["cc"]
            execute([*compiler, *options, sources / source, "-lm", "-o", output], {})
            self.built[source] = output
        return self.built[source]
