"""Keeps the results in docs/performance.json, and makes the table and the plot of docs/performance.md from them."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import plot
import tables
from counts import INSTRUCTIONS
from figures import DIMMUNIX, VALUE, Figure, Result, from_json, to_json
from intervals import Verdict
from model import ROOT, BenchError, Case
from subjects import CONTROL

PAGE = ROOT / "docs/performance.md"
START, END = "<!-- scripts/bench writes from here -->", "<!-- to here -->"
LINE_LENGTH = 120


def saved(page: Path = PAGE) -> list[Result]:
    path = page.with_suffix(".json")
    return from_json(path.read_text()) if path.exists() else []


def span(figures: Sequence[Figure]) -> str:
    """From the lowest median to the highest."""
    if not figures:
        return ""
    medians = sorted(figure.estimate.median for figure in figures)
    ends = dict.fromkeys(tables.number(median, figures[0]) for median in (medians[0], medians[-1]))
    return tables.with_unit(" to ".join(ends), figures[0])


def tally(figures: Sequence[Figure]) -> str:
    counts = Counter(figure.verdict for figure in figures)
    return ", ".join(
        f"{f'{counts[each]} ' * (len(figures) > 1)}{tables.verdict(each)}" for each in Verdict if counts[each]
    )


def headline_row(label: str, results: Sequence[Result]) -> dict[str, str]:
    def figures(quantity: str, subject: str) -> list[Figure]:
        return [figure for result in results if (figure := result.find(quantity, subject))]

    def beside(name: str) -> str:
        failures = sum(name in result.failed for result in results)
        remark = tables.FAILS if failures == len(results) else f"{tables.FAILS} in {failures}" if failures else ""
        return "; ".join(filter(None, [span(figures(VALUE, name)), remark]))

    own, counts = figures(VALUE, DIMMUNIX), figures(INSTRUCTIONS, DIMMUNIX)
    others = dict.fromkeys(name for result in results for name in result.others if name != CONTROL)
    outcome = f" (target {tables.target(counts[0])}: {tally(counts)})" if tally(counts) else ""
    return {
        "Work": label,
        DIMMUNIX: tables.with_bounds(own[0]) if len(own) == 1 else span(own),
        "Target": tables.target(own[0]),
        "Verdict": tally(own),
        "Instructions": span(counts) + outcome,
        "Beside it": "; ".join(f"{name} {beside(name)}" for name in others),
    }


def write(cases: Sequence[Case], results: Iterable[Result], page: Path = PAGE) -> None:
    """`cases` are all that exist. Those without a new result keep their saved one."""
    before, start, rest = page.read_text().partition(START)
    _, end, after = rest.partition(END)
    if not (start and end):
        raise BenchError(f"{page} lacks the line {END if start else START}")
    known = {(result.group, result.name): result for result in [*saved(page), *results]}
    current = [(case, known[case.group, case.name]) for case in cases if (case.group, case.name) in known]
    headlines: dict[str, list[Result]] = {}
    for case, result in current:
        if case.headline:
            headlines.setdefault(case.headline, []).append(result)

    page.with_suffix(".json").write_text(to_json(result for _, result in current))
    if shown := [result for row in headlines.values() for result in row]:
        table = tables.markdown([headline_row(*row) for row in headlines.items()], is_aligned=False)
        machines = textwrap.fill(tables.machines(shown), LINE_LENGTH, break_on_hyphens=False)
        page.write_text(f"{before}{START}\n\n{table}\n\n{machines}\n\n{END}{after}")
        page.with_suffix(".svg").write_text(plot.svg(shown))
