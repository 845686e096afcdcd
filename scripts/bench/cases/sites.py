"""What a lock and unlock add where a signature makes them leave the fast path. No thread has to yield."""

import re
from collections.abc import Callable, Iterator
from functools import partial

from model import Case, Loop, Relation
from workshop import Workshop

from cases import histories
from cases.pairs import REPEATS, pair_cost

ROUNDS = 50_000


def cases(shop: Workshop) -> Iterator[Case]:
    def watching(*calls: tuple[str, str]) -> str:
        program = shop.program("bench/pair_cost.c")
        outer = [histories.call_sites(program, callee)[caller] for caller, callee in calls]
        return histories.history(program, [[outer, [1]]])

    def covering_all_sites() -> str:
        text = histories.elsewhere(shop.program("bench/pair_cost.c"), 1).replace("history 1", "history 2")
        text = re.sub(r"^site (.*)", r"site \1\nglobal \1", text, flags=re.MULTILINE)
        return text.replace("end\n", "all-sites yes\nend\n")

    direct = partial(watching, ("mutex_pairs", "pthread_mutex_lock"))
    wrapped = partial(watching, ("enter", "pthread_mutex_lock"), ("wrapped_pairs", "enter"))
    rows: list[tuple[str, str, Callable[[], str], float | None]] = [
        ("a pair at a signature's site, directly", "mutex", direct, 25),
        ("a pair at a signature's site, through a wrapper", "wrapped", wrapped, 50),
        ("a pair of any other lock, while a signature covers all sites", "mutex", covering_all_sites, None),
    ]
    for name, kind, history, target in rows:
        loop = Loop(partial(pair_cost, shop, kind), REPEATS)
        run = partial(loop.run, ROUNDS)
        yield Case("added", name, "ns", run, target, Relation.DIFFERENCE, name.capitalize(), history, counted=loop)
