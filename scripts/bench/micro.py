"""Benchmarks of one cost each."""

import os
import statistics
import subprocess
import time
from collections.abc import Iterator
from functools import cache, partial

import histories
import modes
from model import TIME_LIMIT, BenchError, Case, Environment, Sample, Workshop, execute, printed_number


def pairs(shop: Workshop) -> Iterator[Case]:
    def lock_cost(shape: str, threads: int, extra: Environment) -> Sample:
        return printed_number([shop.program("bench/lock_cost.c"), shape, str(threads), "1"], extra)

    def elsewhere(count: int) -> str:
        return histories.elsewhere(shop.program("bench/lock_cost.c"), count) if count else ""

    for count in (0, 256, 10_000):
        for shape, threads in [("flat", 1), ("flat", 2), ("nested", 1), ("nested", 2)][: 1 if count > 256 else 4]:
            name = f"mutex, {shape}, {threads} thread{'s' * (threads > 1)}"
            name += f", {count:,} signatures elsewhere" if count else ""
            yield Case(
                "pairs",
                name,
                "ns",
                partial(lock_cost, shape, threads),
                1.25,
                history=partial(elsewhere, count),
                modes=modes.on_lock_cost(shop, shape) if (count, threads) == (0, 2) else [],
            )

    def pair_cost(arguments: str, extra: Environment) -> Sample:
        return printed_number([shop.program("bench/pair_cost.c"), *arguments.split()], extra)

    for name, arguments in [
        ("recursive mutex", "recursive 1"),
        ("rwlock, reading", "read 1"),
        ("rwlock, writing", "write 1"),
        ("mutex, 2 threads contending", "mutex 3 2"),
        ("mutex, 16 threads contending", "mutex 0.4 16"),
    ]:
        yield Case("pairs", name, "ns", partial(pair_cost, arguments), 1.25)
    yield Case("pairs", "spin lock", "ns", partial(pair_cost, "spin 1"))

    def watching(*calls: tuple[str, str]) -> str:
        program = shop.program("bench/pair_cost.c")
        outer = [histories.call_sites(program, callee)[caller] for caller, callee in calls]
        return histories.history(program, [[outer, [1]]])

    direct = partial(watching, ("mutex_pairs", "pthread_mutex_lock"))
    wrapped = partial(watching, ("enter", "pthread_mutex_lock"), ("wrapped_pairs", "enter"))
    for name, kind, history in [("directly", "mutex", direct), ("through a wrapper", "wrapped", wrapped)]:
        run = partial(pair_cost, f"{kind} 0.3")
        yield Case("added", f"a pair at a signature's site, {name}", "ns", run, 150, added=True, history=history)


def paper(shop: Workshop) -> Iterator[Case]:
    def measure(threads: int, sites: int, locks: int, work: int, extra: Environment) -> Sample:
        return printed_number([shop.program("bench/many_sites.c"), *map(str, (threads, sites, locks, work))], extra)

    @cache
    def work_for(rate: int, threads: int) -> int:
        step_ns = min(measure(threads, 128, 20_000, 10_000, {}).value for _ in range(3)) / 10_000
        return round(1e9 / rate / step_ns)

    def run(rate: int, threads: int, signatures: int, extra: Environment) -> Sample:
        locks, work = (rate * (2 if rate > 10_000 else 1), work_for(rate, threads)) if rate else (3_000_000, 0)
        return measure(threads, 2 * signatures, locks, work, extra)

    def history(signatures: int) -> str:
        program = shop.program("bench/many_sites.c")
        found = histories.call_sites(program, "pthread_mutex_lock")
        sites = [found[f"site_0{number:03o}"] for number in range(2 * signatures)]
        return histories.history(program, ([[a], [b]] for a, b in zip(sites[::2], sites[1::2], strict=True)))

    for rate in (1750, 100_000, 0):
        for threads, signatures in [(2, 64), (2, 256), (32, 128), (512, 64), (512, 256)]:
            name = f"{f'{rate:,} locks/s' if rate else 'flat out'}, {threads} threads, {signatures} signatures"
            limit = 1.02 if rate == 100_000 else None
            yield Case(
                "paper",
                name,
                "ns",
                partial(run, rate, threads, signatures),
                limit,
                history=partial(history, signatures),
            )


def process(shop: Workshop) -> Iterator[Case]:
    def start_up(extra: Environment) -> Sample:
        def once() -> float:
            start = time.perf_counter()
            os.waitpid(os.posix_spawn("/bin/true", ["true"], extra), 0)
            return time.perf_counter() - start

        return Sample(statistics.median(once() for _ in range(100)) * 1000)

    def resident(threads: int, extra: Environment) -> Sample:
        return printed_number([shop.program("bench/footprint.c"), str(threads)], extra)

    def many() -> str:
        return histories.elsewhere(shop.program("bench/footprint.c"), 256)

    yield Case("added", "start-up, empty history", "ms", start_up, 0.5, added=True)
    yield Case("added", "start-up, 256 signatures", "ms", start_up, added=True, history=many)
    for threads in (1, 1000):
        name = f"resident memory, {threads:,} thread{'s' * (threads > 1)}"
        yield Case("added", name, "KiB", partial(resident, threads), 1024 + 4 * threads, added=True)


def reactions(shop: Workshop, protected: Environment, rounds: int) -> dict[str, float]:
    """Times in ms that have no native counterpart. Each round starts with an empty history."""
    reports, bystanders = [], []
    for _ in range(rounds):
        open(protected["DIMMUNIX_HISTORY"], "w").close()
        for name in ("abba", "wrapper"):
            program, start = shop.program(f"hangs/{name}.c"), time.perf_counter()
            done = subprocess.run([program], env=protected, capture_output=True, timeout=TIME_LIMIT, check=False)
            if done.returncode != 86:
                raise BenchError(f"{name} did not deadlock; is the machine busy?")
            if name == "abba":
                reports.append((time.perf_counter() - start) * 1000 - 50)
        execute([program], protected)
        bystanders.append(printed_number([program], protected).value)
    return {
        "from deadlock to saved, reported and exited (limit 200)": statistics.median(reports),
        "the bystanders of wrapper.c in its third run (200 in parallel, limit 300)": statistics.median(bystanders),
    }
