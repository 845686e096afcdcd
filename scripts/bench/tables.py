"""Prints figures as Markdown tables, which also read well as text."""

from collections.abc import Iterable, Mapping, Sequence

from figures import DIMMUNIX, VALUE, Figure, Result
from intervals import Verdict
from model import Relation

FAILS = "fails"


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 3) + 0:.3g}"


def number(value: float, figure: Figure) -> str:
    """A value on the figure's scale, without its unit."""
    if figure.relation == Relation.RATIO:
        return f"{value:.3f}" if value < 2 else amount(value) if value >= 10 else f"{value:.2f}"
    return f"{'+' * (figure.relation == Relation.DIFFERENCE and value >= 0)}{amount(value)}"


def with_unit(text: str, figure: Figure) -> str:
    return text if figure.relation == Relation.RATIO else f"{text} {figure.unit}".strip()


def with_bounds(figure: Figure) -> str:
    median = with_unit(number(figure.estimate.median, figure), figure)
    if figure.estimate.bounds is None:
        return f"{median} (too few runs)"
    low, high = (number(bound, figure) for bound in figure.estimate.bounds)
    return median if low == high else f"{median} ({low} to {high})"


def target(figure: Figure) -> str:
    if figure.target is None:
        return ""
    if figure.relation == Relation.RATIO:
        return f"{figure.target:.3f}".removesuffix("0")
    return with_unit(number(figure.target, figure), figure)


def verdict(outcome: Verdict | None) -> str:
    return "**missed**" if outcome == Verdict.MISSED else outcome or ""


def markdown(rows: Sequence[Mapping[str, str]], is_aligned: bool = True) -> str:
    """The columns are the keys that have text in some row."""
    names = [name for name in dict.fromkeys(name for row in rows for name in row) if any(row.get(name) for row in rows)]
    lines = [[name.replace("|", r"\|") for name in names], *([row.get(name, "") for name in names] for row in rows)]
    widths = [max(map(len, column)) if is_aligned else 0 for column in zip(*lines, strict=True)]
    head, *body = (f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
    return "\n".join([head, "".join(f"|{'-' * max(width + 2, 3)}" for width in widths) + "|", *body])


def values_row(result: Result) -> dict[str, str]:
    main = result.main
    row = {
        "Case": result.name,
        "Baseline": "" if main.baseline is None else f"{amount(main.baseline)} {main.unit}",
        "Rounds": f"{main.estimate.samples:,}",
        DIMMUNIX: with_bounds(main),
        "Target": target(main),
        "Verdict": verdict(main.verdict),
    }
    return row | {name: with_bounds(other) if (other := result.find(VALUE, name)) else FAILS for name in result.others}


def counts_row(result: Result) -> dict[str, str]:
    def cell(figure: Figure) -> str:
        baseline = "" if figure.baseline is None else f" on {amount(figure.baseline)}"
        outcome = "" if figure.target is None else f", target {target(figure)}: {verdict(figure.verdict)}"
        return f"{with_bounds(figure)}{baseline}{outcome}"

    counts = [figure for figure in result.figures if figure.quantity != VALUE]
    return {"Case": result.name} | {each.quantity[0].upper() + each.quantity[1:]: cell(each) for each in counts}


def machines(results: Iterable[Result]) -> str:
    return f"Measured {'; and '.join(dict.fromkeys(result.machine for result in results))}."


def full(results: Sequence[Result], titles: Mapping[str, str]) -> str:
    """For each group, a table of its cases' values, and one of their counts."""
    sections = [machines(results)]
    for group, title in titles.items():
        if chosen := [result for result in results if result.group == group]:
            sections += [f"### {title} (`{group}`)", markdown([values_row(result) for result in chosen])]
            if counts := [row for row in map(counts_row, chosen) if len(row) > 1]:
                sections.append(markdown(counts))
    return "\n\n".join(sections)
