"""Recording memory accesses, and analyzing them.

Our own programs are built with `dimmunix cc` and recorded. Their baseline is the same program under ThreadSanitizer.

The analysis gets generated traces. "Nodes" are the operations in the happens-before graph, and "chains" are the ordered
sequences into which the analysis divides them. The largest trace has the shape of the largest in the race detection
paper. That had 50,135 events, 380,000 nodes and 4,577 chains, and its analysis took 127 s and 10.5 GB.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from model import NATIVE, BenchError, Case, Launch, Relation, Sample
from processes import execute, run_to_exit
from workshop import Workshop

from cases.modes import SANITIZED
from cases.workloads import WORKLOADS

MEMORY = "MiB"


def cases(shop: Workshop) -> Iterator[Case]:
    traces: dict[int, Path] = {}

    def analysis(events: int, launch: Launch) -> Sample:
        if events not in traces:
            traces[events] = shop.directory / f"storm-{events}.trace"
            program = shop.instrumented.program("bench/event_storm.c")
            execute([program, str(events)], launch.setting(DIMMUNIX_RECORD=str(traces[events])))
        done = run_to_exit([shop.command, "races", "--statistics", traces[events]])
        counts = {name: float(count) for count, name in re.findall(r"(\d+) (nodes|chains|accesses)", done.stderr)}
        if len(counts) != 3:
            raise BenchError(f"races failed: {done.stderr}")
        return Sample(done.seconds, counts=counts | {MEMORY: done.usage.ru_maxrss / 1024})

    for name in ("tgrep", "flame", "worklist"):
        yield Case(
            "races",
            f"{name}, recording accesses",
            "ms",
            partial(WORKLOADS[name], shop.instrumented),
            1,
            settings=lambda: {"DIMMUNIX_RECORD": str(shop.trace)},
            baseline=partial(WORKLOADS[name], shop.sanitized, SANITIZED),
            beside={"Native": partial(WORKLOADS[name], shop, NATIVE)},
        )
    for events in (5_000, 10_000, 25_000, 50_000):
        name, run = f"analysis of {events:,} events", partial(analysis, events)
        yield Case("races", name, "s", run, 15, Relation.ABSOLUTE, count_targets={MEMORY: 2048})
