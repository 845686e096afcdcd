"""What the Java agent costs, on the JDK whose `java` and `javac` are in the PATH.

The sites of the signatures are learned from real deadlocks. The paper's benchmark pairs them into 64 to 256 signatures,
so that every synchronized block that it runs is at a site of one. Its authors lose 4 to 5% at this rate. With 512
threads, some are preempted inside a block, and others really have to yield to them.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from model import NATIVE, Case, Launch, Relation, Sample
from processes import deadlock, execute, printed_number
from workshop import SOURCES, Workshop

from cases import histories

SITES, SITES_IN_A_DEADLOCK = 512, 128
RATE = 1750
TRIAL_STEPS = 250_000
PAIRS = {"block": "a synchronized block", "method": "a synchronized method", "lock": "a ReentrantLock"}


def blocks_source() -> str:
    """A class with a method for each site, which Java has no macro to write."""
    block = "synchronized (uses) { uses[0]++; inside.run(); }"
    sites = "".join(f"static void site{n}(long[] uses, Runnable inside) {{ {block} }}\n" for n in range(SITES))
    calls = "".join(f"case {n}: site{n}(uses, inside); break;\n" for n in range(SITES))
    enter = f"static void enter(int site, long[] uses, Runnable inside) {{ switch (site) {{\n{calls}}} }}\n"
    return f"final class Blocks {{\n{sites}{enter}}}\n"


def cases(shop: Workshop) -> Iterator[Case]:
    @cache
    def sources() -> list[Path]:
        blocks = shop.directory / "Blocks.java"
        blocks.write_text(blocks_source())
        return [blocks, *sorted((SOURCES / "bench/java").glob("*.java"))]

    def javac(output: Path, launch: Launch = NATIVE) -> Sample:
        sample = execute(["javac", "-d", output, *sources()], launch)
        return replace(sample, result=b"".join(path.read_bytes() for path in sorted(output.iterdir())))

    @cache
    def classes() -> Path:
        javac(output := shop.directory / "classes")
        return output

    def java(*words: str | int) -> list[str | Path]:
        return ["java", "-cp", classes(), *map(str, words)]

    def measure(words: tuple[str | int, ...], launch: Launch) -> Sample:
        return printed_number(java(*words), launch)

    @cache
    def learned(*words: str | int) -> str:
        path = shop.directory / "java.history"
        path.unlink(missing_ok=True)
        variables = {"LD_PRELOAD": shop.library, "DIMMUNIX_HISTORY": str(path), "DIMMUNIX_ON_DEADLOCK": "exit"}
        deadlock(java(*words), Launch(variables))
        return path.read_text()

    def paired(signatures: int) -> str:
        sites = []
        for first in range(0, 2 * signatures, SITES_IN_A_DEADLOCK):
            text = learned("ManySites", first, SITES_IN_A_DEADLOCK)
            modules = dict(re.findall(r"^ *module (\d+) (\S+)", text, re.MULTILINE))
            sites += [modules[number] for number in re.findall(r"^ *site (\d+)", text, re.MULTILINE)]
        return histories.of_monitors(zip(sites[::2], sites[1::2], strict=True))

    @cache
    def step_ns(threads: int) -> float:
        trial = ("ManySites", threads, 128, RATE, TRIAL_STEPS)
        return min(measure(trial, NATIVE).value for _ in range(3)) / TRIAL_STEPS

    def paper(threads: int, signatures: int, launch: Launch) -> Sample:
        locks, work = RATE if threads == 512 else RATE // 4, round(1e9 / RATE / step_ns(threads))
        return measure(("ManySites", threads, 2 * signatures, locks, work), launch)

    def start_up(launch: Launch) -> Sample:
        return execute(java("Empty"), launch)

    case = partial(Case, "java", needs=("java", "javac"))
    unaffected = "Java with no signature: javac, and a loop of monitors"
    yield case("javac", "ms", partial(javac, shop.directory / "javac-output"), 1.01, headline=unaffected)
    yield case("a loop of monitors", "ns", partial(measure, ("Monitors",)), 1.01, headline=unaffected)
    yield case("start-up of a JVM", "ms", start_up, 5, Relation.DIFFERENCE, "Start-up of a JVM")
    for kind, name in PAIRS.items():
        run, history = partial(measure, ("PairCost", kind)), partial(learned, "PairCost", kind, "deadlock")
        headline = "A Java lock at a signature's site"
        yield case(f"{name} at a signature's site", "ns", run, 50, Relation.DIFFERENCE, headline, history)
    for threads, signatures in [(2, 64), (512, 256)]:
        yield case(
            f"{RATE:,} synchronized blocks/s, {threads} threads, {signatures} signatures",
            "ns",
            partial(paper, threads, signatures),
            1.02,
            headline=f"The paper's benchmark in Java: {RATE:,} locks/s",
            history=partial(paired, signatures),
        )
