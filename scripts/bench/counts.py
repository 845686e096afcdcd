"""Counts instructions with cachegrind, and system calls with strace. The speed of the machine does not enter into either.

A program's schedule does, as when a thread polls or finds a lock taken. So a whole run is counted several times on each
side, and a figure's bounds are the least and the most that any two of those runs give. They are not a confidence
interval. For the same reason, the calls in which threads wait are counted apart from the other system calls.

The instructions are those in user space. A program that spends its time in the kernel has few, and so a high ratio.
"""

import re
import statistics
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from figures import DIMMUNIX, Figure
from intervals import Estimate
from model import NATIVE, BenchError, Launch, Loop, Relation, Sample, Tool, WholeRun

INSTRUCTIONS = "instructions"
SYSTEM_CALLS = "system calls"
WAITS = "futex and yield calls"
REPEATS = 3
LOOP_ROUNDS = 2000

Run = Callable[[Launch], Sample]
T = TypeVar("T")


def instructions(run: Run, launch: Launch, report: Path) -> int:
    report.unlink(missing_ok=True)
    tool = ["valgrind", "--tool=cachegrind", "--cache-sim=no", "--trace-children=yes", "--log-file=/dev/null"]
    run(replace(launch, tool=Tool([*tool, f"--cachegrind-out-file={report}", "env"])))
    if not (summary := re.search(rb"^summary: (\d+)", report.read_bytes(), re.MULTILINE)):
        raise BenchError(f"cachegrind wrote no summary to {report}")
    return int(summary[1])


def system_calls(run: Run, launch: Launch, report: Path) -> dict[str, int]:
    run(replace(launch, tool=Tool(["strace", "-f", "-qq", "-c", "-U", "name,calls", "-o", str(report)], "--env=")))
    calls = {name: int(count) for name, count in re.findall(r"^(\w+) +(\d+)$", report.read_text(), re.MULTILINE)}
    waits = calls.get("futex", 0) + calls.get("sched_yield", 0)
    return {SYSTEM_CALLS: calls["total"] - waits, WAITS: waits}


def compared(
    quantity: str, relation: Relation, sides: Sequence[tuple[float, float]], target: float | None = None
) -> Figure:
    own, native = zip(*sides, strict=True)
    values = [relation.of(value, baseline) for value in own for baseline in native]
    found = Estimate(statistics.median(values), (min(values), max(values)), len(own))
    return Figure(quantity, DIMMUNIX, relation, "", statistics.median(native), found, target)


def both_sides(tally: Callable[[Launch, Path], T], protected: Callable[[], Launch], work: Path) -> tuple[T, T]:
    """Counts with Dimmunix and natively, at the same time. Each side gets a file for the tool's output."""
    with ThreadPoolExecutor(1) as pool:
        native = pool.submit(tally, NATIVE, work / "native.counts")
        return tally(protected(), work / "protected.counts"), native.result()


def count(counted: Loop | WholeRun, protected: Callable[[], Launch], work: Path) -> list[Figure]:
    """A case's instructions, and its system calls from start to exit."""
    if isinstance(counted, Loop):
        short, run = (partial(counted.run, rounds) for rounds in (LOOP_ROUNDS, 2 * LOOP_ROUNDS))
        few, many = (both_sides(partial(instructions, each), protected, work) for each in (short, run))
        own, native = (round((many[side] - few[side]) / LOOP_ROUNDS / counted.pairs_per_round) for side in (0, 1))
        figures = [compared(INSTRUCTIONS, Relation.DIFFERENCE, [(own, native)])]
    else:
        run = partial(counted.run)
        totals = [both_sides(partial(instructions, run), protected, work) for _ in range(REPEATS)]
        figures = [compared(INSTRUCTIONS, Relation.RATIO, totals, counted.target)]
    calls = [both_sides(partial(system_calls, run), protected, work) for _ in range(REPEATS)]
    return figures + [
        compared(quantity, Relation.DIFFERENCE, [(own[quantity], native[quantity]) for own, native in calls])
        for quantity in (SYSTEM_CALLS, WAITS)
    ]
