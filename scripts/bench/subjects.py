"""What runs in the rounds of a case."""

from collections.abc import Callable, Mapping
from functools import partial

from figures import DIMMUNIX
from model import NATIVE, Case, Launch, Relation
from sampling import BASELINE, Run

CONTROL = "Native again"
"""Native against native. If the method is sound, about 19 of 20 such intervals show no difference."""
FORWARD_ONLY = "Forward only"
EMPTY_LIBRARY = "Empty library"


def compared(case: Case, protected: Callable[[], Launch]) -> dict[str, Run]:
    """Dimmunix, and the baseline if the case has one."""
    runs: dict[str, Run] = {DIMMUNIX: lambda: case.run(protected())}
    if case.relation != Relation.ABSOLUTE:
        runs[BASELINE] = case.baseline or partial(case.run, NATIVE)
    return runs


def beside(case: Case, peers: Mapping[str, str]) -> dict[str, Run]:
    """`peers` has the LD_PRELOAD of each other library."""
    runs: dict[str, Run] = {CONTROL: partial(case.run, NATIVE)} if case.is_against_native else {}
    runs |= case.beside
    if case.is_against_native and not case.settings:
        for name, preload in peers.items():
            runs[name] = partial(case.run, Launch({"LD_PRELOAD": preload}, is_foreign=True))
    return runs
