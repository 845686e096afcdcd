"""Turns a case into the same case in one of Dimmunix's modes."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from model import Case, Environment, Launch, Sample
from workshop import Workshop

THREAD_SANITIZER = "ThreadSanitizer"
SANITIZED = Launch({"TSAN_OPTIONS": "exitcode=0"}, is_foreign=True)
"""For a program that is built with gcc's ThreadSanitizer."""


def in_mode(case: Case, group: str, words: str, target: float, settings: Callable[[], Environment]) -> Case:
    return Case(group, f"{case.name}, {words}", case.unit, case.run, target, settings=settings)


def predicting(case: Case, target: float, rivals: Mapping[str, Callable[[], Sample]]) -> Case:
    return replace(in_mode(case, "predict", "predicting", target, lambda: {"DIMMUNIX_PREDICT": "1"}), beside=rivals)


def recording(case: Case, target: float, shop: Workshop) -> Case:
    return in_mode(case, "record", "recording", target, lambda: {"DIMMUNIX_RECORD": str(shop.trace)})
