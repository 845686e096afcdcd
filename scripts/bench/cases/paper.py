"""The microbenchmark of the Android Dimmunix paper, whose authors lose 4 to 5% at 1,750 locks a second.

Every lock is taken at a site of some signature, and threads spend half their time holding locks. "Flat out" means that
they lock as fast as they can.

With more threads than cores, a thread is often preempted while it fills a slot of a signature, and other threads really
have to yield to it. Those cases show the cost of avoidance itself, which a lock call at any other site does not pay.
Their runs are the longest, since in a short one most of 512 threads would never get a core.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

from model import NATIVE, Case, Launch, Sample
from processes import printed_number
from workshop import Workshop

from cases import histories

FLAT_OUT = 0
TARGETS = {1750: None, 100_000: 1.02, FLAT_OUT: 1.5}
HEADLINES = {100_000: "The paper's benchmark: 100,000 locks/s, 512 threads", FLAT_OUT: "The same, flat out"}


def cases(shop: Workshop) -> Iterator[Case]:
    def measure(threads: int, sites: int, locks: int, work: int, launch: Launch) -> Sample:
        launch = replace(launch, expected_warning="costs this program much of its time")
        return printed_number([shop.program("bench/many_sites.c"), *map(str, (threads, sites, locks, work))], launch)

    @cache
    def step_ns(threads: int) -> float:
        return min(measure(threads, 128, 20_000, 10_000, NATIVE).value for _ in range(3)) / 10_000

    def run(rate: int, threads: int, signatures: int, launch: Launch) -> Sample:
        locks, work = (rate, round(1e9 / rate / step_ns(threads))) if rate else (3_000_000, 0)
        return measure(threads, 2 * signatures, locks if threads == 512 else locks // 4, work, launch)

    def history(signatures: int) -> str:
        program = shop.program("bench/many_sites.c")
        found = histories.call_sites(program, "pthread_mutex_lock")
        sites = [found[f"site_0{number:03o}"] for number in range(2 * signatures)]
        return histories.history(program, ([[a], [b]] for a, b in zip(sites[::2], sites[1::2], strict=True)))

    for rate, target in TARGETS.items():
        for threads, signatures in [(2, 64), (2, 256), (32, 128), (512, 64), (512, 256)]:
            yield Case(
                "paper",
                f"{f'{rate:,} locks/s' if rate else 'flat out'}, {threads} threads, {signatures} signatures",
                "ns",
                partial(run, rate, threads, signatures),
                target,
                headline=HEADLINES.get(rate, "") if (threads, signatures) == (512, 256) else "",
                history=partial(history, signatures),
            )
