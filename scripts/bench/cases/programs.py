"""The whole programs of workloads.py: protected, predicting and recording.

Our own three also run under gcc's ThreadSanitizer.
"""

from collections.abc import Iterator
from functools import partial

from model import Case, WholeRun
from subjects import FORWARD_ONLY
from workshop import Workshop

from cases import modes
from cases.workloads import WORKLOADS

TIME_TARGET, INSTRUCTIONS_TARGET, MODE_TARGET = 1.02, 1.005, 1.05
OURS = ("tgrep", "flame", "worklist")


def cases(shop: Workshop) -> Iterator[Case]:
    for name, workload in WORKLOADS.items():
        run, is_ours = partial(workload, shop), name in OURS
        case = Case(
            "programs",
            name,
            "ms",
            run,
            TIME_TARGET,
            headline="Whole programs",
            beside={FORWARD_ONLY: shop.preloading("bench/forward_only.c", run)},
            counted=WholeRun(run, INSTRUCTIONS_TARGET),
        )
        rivals = {modes.THREAD_SANITIZER: partial(workload, shop.sanitized, modes.SANITIZED)} if is_ours else {}
        yield from (case, modes.predicting(case, MODE_TARGET, rivals), modes.recording(case, MODE_TARGET, shop))
