"""Loops that do nothing but lock and unlock, wake a thread, or start one.

"Flat" takes one mutex at a time, and "nested" takes a second inside the first. Each thread has its own locks unless the
case says "contending". "Signatures elsewhere" are in the history, but match no site that runs. Every process has
several threads, since glibc skips the atomic instructions in one that has not.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from model import Case, Launch, Loop, Sample, Tool, WholeRun
from processes import printed_number
from subjects import FORWARD_ONLY
from workshop import Workshop

from cases import histories, modes

ROUNDS = 200_000
REPEATS = 5
"""Without contention, the programs run their loop so often, and print the best time."""
MUTEX_TARGET, OTHER_LOCK_TARGET, BLOCKING_TARGET = 0.97, 1.0, 1.02


def lock_cost(shop: Workshop, shape: str, threads: int, rounds: int, launch: Launch) -> Sample:
    return printed_number([shop.program("bench/lock_cost.c"), shape, str(threads), str(rounds / 1e6)], launch)


def pair_cost(shop: Workshop, kind: str, rounds: int, launch: Launch) -> Sample:
    return printed_number([shop.program("bench/pair_cost.c"), kind, str(rounds / 1e6)], launch)


def timed(shop: Workshop, name: str, run: Callable[[Launch], Sample], target: float, headline: str) -> Case:
    floor = shop.preloading("bench/forward_only.c", run)
    return Case("pairs", name, "ns", run, target, headline=headline, beside={FORWARD_ONLY: floor})


def looped(shop: Workshop, name: str, loop: Loop, target: float, headline: str) -> Case:
    return replace(timed(shop, name, partial(loop.run, ROUNDS), target, headline), counted=loop)


def mutex(shop: Workshop, shape: str, threads: int, signatures: int = 0) -> Case:
    def history() -> str:
        return histories.elsewhere(shop.program("bench/lock_cost.c"), signatures) if signatures else ""

    name = f"mutex, {shape}, {threads} thread{'s' * (threads > 1)}"
    name += f", {signatures:,} signatures elsewhere" if signatures else ""
    loop = Loop(partial(lock_cost, shop, shape, threads), REPEATS * threads * (2 if shape == "nested" else 1))
    headline = "Uncontended mutex, also with 256 signatures elsewhere" if threads == 1 and signatures <= 256 else ""
    return replace(looped(shop, name, loop, MUTEX_TARGET, headline), history=history)


def uncontended(shop: Workshop) -> Iterator[Case]:
    for signatures in (0, 256):
        for shape in ("flat", "nested"):
            yield from (mutex(shop, shape, threads, signatures) for threads in (1, 2))
    yield mutex(shop, "flat", 1, 10_000)
    yield looped(shop, "recursive mutex", Loop(partial(pair_cost, shop, "recursive"), REPEATS), MUTEX_TARGET, "")
    for name, kind in [("rwlock, reading", "read"), ("rwlock, writing", "write"), ("spin lock", "spin")]:
        loop = Loop(partial(pair_cost, shop, kind), REPEATS)
        yield looped(shop, name, loop, OTHER_LOCK_TARGET, "Read, write and spin locks")


def blocking(shop: Workshop) -> Iterator[Case]:
    def run(source: str, arguments: str, launch: Launch) -> Sample:
        return printed_number([shop.program(f"bench/{source}.c"), *arguments.split()], launch)

    for name, source, arguments, headline in [
        ("mutex, 2 threads contending", "pair_cost", "mutex 0.3 2", "Contended mutex"),
        ("mutex, 16 threads contending", "pair_cost", "mutex 0.05 16", "Contended mutex"),
        ("condition ping-pong", "ping_pong", "500", "Condition ping-pong"),
        ("thread creation", "thread_cost", "300", "Thread creation"),
    ]:
        case = timed(shop, name, partial(run, source, arguments), BLOCKING_TARGET, headline)
        # valgrind runs one thread at a time, so it would count a mutex that is hardly contended.
        yield case if source == "pair_cost" else replace(case, counted=WholeRun(case.run))


def in_modes(shop: Workshop) -> Iterator[Case]:
    flat, nested = mutex(shop, "flat", 2), mutex(shop, "nested", 2)
    helgrind = Launch(tool=Tool(["valgrind", "--tool=helgrind"]), is_foreign=True)
    rivals = {
        modes.THREAD_SANITIZER: partial(lock_cost, shop.sanitized, "nested", 2, ROUNDS // 20, modes.SANITIZED),
        "Helgrind": partial(lock_cost, shop, "nested", 2, ROUNDS // 200, helgrind),
    }
    yield replace(modes.predicting(nested, 2.0, rivals), headline="A pair while predicting", counted=nested.counted)
    # The recorder does more when more time has passed, so a count under valgrind would not be that of a real run.
    for case in (flat, nested):
        yield replace(modes.recording(case, 2.5, shop), headline="A pair while recording")


def cases(shop: Workshop) -> list[Case]:
    return [*uncontended(shop), *blocking(shop), *in_modes(shop)]
