"""What it costs to inspect and to watch a program with 1,000 threads."""

import os
import statistics
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from model import TIME_LIMIT, BenchError, Workshop, execute

THREADS = 1000
WATCHED_SECONDS = 20
CASES = {"All idle": "epoll", "Two are busy": "busy"}


@contextmanager
def started(command: Sequence[str | Path]) -> Iterator[int]:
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


def costs(shop: Workshop, rounds: int) -> str:
    lines = [
        "| 1,000 threads | `inspect`, in seconds (limit 2) | The watcher, in % of a core (limit 1) |",
        "|---" * 3 + "|",
    ]
    for name, mode in CASES.items():
        program: list[str | Path] = [shop.program("stuck/looks_stuck.c"), "input", mode, str(THREADS)]
        with started(program) as pid:
            seconds = statistics.median(execute([shop.command, "inspect", str(pid)], {}).value for _ in range(rounds))
        with started([shop.command, "run", "--history", os.devnull, "--", *program]) as pid:
            before = processor_seconds(pid)
            time.sleep(WATCHED_SECONDS)
            share = (processor_seconds(pid) - before) / WATCHED_SECONDS * 100
        lines.append(
            f"| {name} | {seconds:.2f}{', **missed**' * (seconds > 2)} | {share:.2f}{', **missed**' * (share > 1)} |"
        )
    return "\n".join(lines)
