"""Start-up and memory, which every process pays for when the library is preloaded system-wide."""

import os
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from model import BenchError, Case, Launch, Relation, Sample, WholeRun
from processes import execute, printed_number
from subjects import EMPTY_LIBRARY
from workshop import Workshop

from cases import histories

TRUE = "/bin/true"
STARTS = 9
MANY_THREADS = 1000


def start_up(launch: Launch) -> Sample:
    """Uses posix_spawn directly, since what `execute` adds to both runs would bring their ratio closer to 1."""
    silence = [(os.POSIX_SPAWN_OPEN, 2, os.devnull, os.O_WRONLY, 0)] if launch.is_foreign else []

    def once() -> float:
        start = time.perf_counter()
        if os.waitpid(os.posix_spawn(TRUE, [TRUE], launch.environment, file_actions=silence), 0)[1] != 0:
            raise BenchError(f"{TRUE} failed")
        return time.perf_counter() - start

    return Sample(statistics.median(once() for _ in range(STARTS)) * 1000)


def cases(shop: Workshop) -> Iterator[Case]:
    def of_another_program() -> str:
        return histories.elsewhere(shop.program("bench/footprint.c"), 256)

    def searching(run: Callable[[Launch], Sample], launch: Launch) -> Sample:
        """No variable names the history, so the library looks for the program's own."""
        variables = {name: value for name, value in launch.environment.items() if name != "DIMMUNIX_HISTORY"}
        return run(replace(launch, environment=variables).setting(XDG_STATE_HOME=str(shop.directory / "state")))

    def resident(threads: int, launch: Launch) -> Sample:
        return Sample(printed_number([shop.program("bench/footprint.c"), str(threads)], launch).value)

    def one_thread(launch: Launch) -> Sample:
        return resident(1, launch)

    def per_thread(launch: Launch) -> Sample:
        return Sample((resident(1 + MANY_THREADS, launch).value - one_thread(launch).value) / MANY_THREADS)

    counted = WholeRun(partial(execute, [TRUE]))
    empty = {EMPTY_LIBRARY: shop.preloading("bench/empty.c", start_up)}
    yield Case("added", f"start-up of {TRUE}", "ms", start_up, 1.2, headline=f"`{TRUE}`", beside=empty, counted=counted)
    unnamed = WholeRun(partial(searching, counted.run))
    yield Case("added", "start-up, no history named", "ms", partial(searching, start_up), 1.2, counted=unnamed)
    yield Case(
        "added",
        "start-up, 256 signatures",
        "ms",
        start_up,
        0.4,
        Relation.DIFFERENCE,
        "Start-up with 256 signatures of another program",
        of_another_program,
        counted=counted,
    )
    for name, run, target in [
        ("resident memory", one_thread, 400),
        ("memory for each thread", per_thread, 1),
    ]:
        empty = {EMPTY_LIBRARY: shop.preloading("bench/empty.c", run)}
        yield Case("added", name, "KiB", run, target, Relation.DIFFERENCE, name.capitalize(), beside=empty)
