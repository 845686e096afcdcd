"""The whole programs of workloads.py: protected, predicting and recording.

Our own three also run with inferred effects, and under gcc's ThreadSanitizer. They resemble tgrep, flam3 and migrate-n,
for which the paper on future locksets reports 1.19, 1.003 and 1.12.
"""

from collections.abc import Iterator
from functools import partial

from model import Case, Environment, WholeRun
from processes import execute
from subjects import FORWARD_ONLY
from workshop import SOURCES, Workshop

from cases import modes
from cases.workloads import WORKLOADS

TIME_TARGET, INSTRUCTIONS_TARGET, MODE_TARGET = 1.02, 1.005, 1.05
EFFECTS_TARGETS = {"tgrep": 1.03, "flame": 1.01, "worklist": 1.03}


def inferred(shop: Workshop, name: str) -> Environment:
    source, effects = f"bench/{name}.c", shop.directory / f"{name}.effects"
    options = ["--binary", str(shop.program(source)), "-o", str(effects)]
    execute([shop.command, "effects", "infer", *options, SOURCES / source, "--", f"-I{SOURCES}"])
    return {"DIMMUNIX_EFFECTS": str(effects)}


def cases(shop: Workshop) -> Iterator[Case]:
    for name, workload in WORKLOADS.items():
        run, is_ours = partial(workload, shop), name in EFFECTS_TARGETS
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
        if is_ours:
            yield modes.in_mode(case, "effects", "with effects", EFFECTS_TARGETS[name], partial(inferred, shop, name))
