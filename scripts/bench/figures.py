"""What the benchmark finds, and its form in JSON."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from intervals import Estimate, Verdict
from model import Relation

DIMMUNIX = "Dimmunix"
VALUE = "value"
"""The quantity that a case is about. It is a time, unless its unit says otherwise."""


@dataclass(frozen=True)
class Figure:
    quantity: str
    subject: str
    """Dimmunix, or what runs beside it."""
    relation: Relation
    unit: str
    baseline: float | None
    """The baseline's median."""
    estimate: Estimate
    target: float | None = None

    @property
    def verdict(self) -> Verdict | None:
        return None if self.target is None else self.estimate.verdict(self.target)


@dataclass(frozen=True)
class Result:
    """The figures of one case."""

    group: str
    name: str
    machine: str
    figures: list[Figure]
    failed: list[str]
    """The subjects beside Dimmunix that could not run the case."""

    def find(self, quantity: str = VALUE, subject: str = DIMMUNIX) -> Figure | None:
        return next((each for each in self.figures if (each.quantity, each.subject) == (quantity, subject)), None)

    @property
    def main(self) -> Figure:
        return self.figures[0]

    @property
    def others(self) -> list[str]:
        """The subjects beside Dimmunix."""
        return [figure.subject for figure in self.figures if figure.subject != DIMMUNIX] + self.failed


def figure_to_json(figure: Figure) -> dict[str, Any]:
    return {
        "quantity": figure.quantity,
        "subject": figure.subject,
        "relation": figure.relation,
        "unit": figure.unit,
        "baseline": figure.baseline,
        "median": figure.estimate.median,
        "bounds": figure.estimate.bounds,
        "samples": figure.estimate.samples,
        "target": figure.target,
        "verdict": figure.verdict,
    }


def figure_from_json(data: dict[str, Any]) -> Figure:
    estimate = Estimate(data["median"], data["bounds"] and tuple(data["bounds"]), data["samples"])
    relation = Relation(data["relation"])
    return Figure(data["quantity"], data["subject"], relation, data["unit"], data["baseline"], estimate, data["target"])


def to_json(results: Iterable[Result]) -> str:
    """A list with a line for each case, so that a diff shows which cases were run."""
    cases = (vars(result) | {"figures": [figure_to_json(figure) for figure in result.figures]} for result in results)
    return "[\n" + ",\n".join(map(json.dumps, cases)) + "\n]\n"


def from_json(text: str) -> list[Result]:
    return [Result(**case | {"figures": list(map(figure_from_json, case["figures"]))}) for case in json.loads(text)]
