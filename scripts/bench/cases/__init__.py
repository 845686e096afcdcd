"""Every case of the benchmark. Listing them builds and runs nothing."""

from model import Case
from workshop import Workshop

from cases import effects, inspector, java, pairs, paper, process, programs, races, reactions, replays, sites, yields

GROUPS = {
    "pairs": "One lock and unlock, one wake-up, or one thread",
    "programs": "Whole programs",
    "effects": "Future locksets",
    "paper": "Signatures on the sites that run",
    "yields": "After a hang",
    "added": "Added cost: the slow path, start-up and memory",
    "java": "Java",
    "predict": "Prediction",
    "record": "Recording",
    "reactions": "Reaction times",
    "replays": "The time of a replay, divided by that of its recording",
    "races": "Recording memory accesses against ThreadSanitizer, and race analysis",
    "inspector": "Inspecting and watching",
}


def all_cases(shop: Workshop) -> list[Case]:
    modules = [pairs, programs, effects, paper, yields, sites, process, reactions, replays, races, inspector, java]
    cases: list[Case] = [case for module in modules for case in module.cases(shop)]
    return sorted(cases, key=lambda case: list(GROUPS).index(case.group))
