"""The time of a replay against that of the run that was recorded, and the size of the trace.

The recording has to come first, so these rounds have no random order.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from model import Case, Launch, Relation, Sample
from processes import execute, text_of
from workshop import Workshop

from cases.workloads import WORKLOADS

BYTES = "bytes for each event"
RESIDENT = "resident KiB"

Run = Callable[[Launch], Sample]


def cases(shop: Workshop) -> Iterator[Case]:
    def lock_cost(launch: Launch) -> Sample:
        return execute([shop.program("bench/lock_cost.c"), "nested", "2", "0.1"], launch)

    def contended(launch: Launch) -> Sample:
        """Long enough to show that memory does not grow with the trace."""
        sample = execute([shop.program("replay/endings.c"), "memory", "2500000"], launch)
        return replace(sample, counts={RESIDENT: int(sample.result.split()[1])})

    def record_and_replay(run: Run, launch: Launch) -> Sample:
        both = [run(launch.setting(**{name: str(shop.trace)})) for name in ("DIMMUNIX_RECORD", "DIMMUNIX_REPLAY")]
        events = json.loads(text_of(shop.command, "trace", "show", "--summary", "--json", shop.trace))["events"]
        counts = {"events": events, BYTES: shop.trace.stat().st_size / events}
        if RESIDENT in both[0].counts:
            counts[RESIDENT] = max(sample.counts[RESIDENT] for sample in both)
        return Sample(both[1].value / both[0].value, counts=counts)

    runs: dict[str, Run] = {"lock_cost, nested": lock_cost, "two threads on one mutex": contended}
    runs |= {name: partial(WORKLOADS[name], shop) for name in ("tgrep", "flame", "worklist", "pigz", "git-grep")}
    for name, run in runs.items():
        replay = partial(record_and_replay, run)
        yield Case("replays", f"{name}, replayed", "times", replay, 2, Relation.ABSOLUTE, count_targets={BYTES: 8})
