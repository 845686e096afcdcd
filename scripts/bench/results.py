"""Paired runs, and their tables and chart."""

import html
import random
import statistics
from dataclasses import dataclass, replace
from pathlib import Path

from model import BenchError, Case, Environment

NATIVE, NOISE, DIMMUNIX = "native", "native again", "Dimmunix"


@dataclass(frozen=True)
class Row:
    case: Case
    native: float
    """The median."""
    columns: dict[str, list[float]]
    """Each round's ratio to native, or difference from it."""

    def median(self, column: str) -> float:
        return statistics.median(self.columns[column])

    def is_miss(self) -> bool:
        return self.case.limit is not None and round(self.median(DIMMUNIX), 3) > self.case.limit


def measure(case: Case, variants: dict[str, Environment], rounds: int) -> list[Row]:
    """Each round runs every variant once, in a shuffled order, and compares it with that round's native run."""
    history, expected = case.history(), case.run({}).result
    own = {DIMMUNIX: variants[DIMMUNIX]} | {mode.name: variants[DIMMUNIX] | mode.settings() for mode in case.modes}
    plain, variants = list(variants)[1:], variants | own
    values: dict[str, list[float]] = {name: [] for name in variants}
    for number in range(rounds):
        for name in random.Random(number).sample(list(variants), len(variants)):
            if name in own:
                Path(variants[name]["DIMMUNIX_HISTORY"]).write_text(history)
            sample = case.run(variants[name])
            if sample.result != expected:
                raise BenchError(f"{case.name} gives another result with {name}")
            values[name].append(sample.value)
    native = values.pop(NATIVE)

    def compared(others: list[float]) -> list[float]:
        return [other - base if case.added else other / base for other, base in zip(others, native, strict=True)]

    rows = [Row(case, statistics.median(native), {name: compared(values[name]) for name in plain})]
    for mode in case.modes:
        columns = {NOISE: compared(values[NOISE]), DIMMUNIX: compared(values[mode.name])} if NOISE in values else {}
        columns |= {name: [run().value / rows[0].native] for name, run in mode.rivals.items() if columns}
        rows.append(
            Row(
                replace(case, group=mode.group, name=f"{case.name}, {mode.name}", limit=mode.limit),
                rows[0].native,
                columns,
            )
        )
    return rows


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def cell(row: Row, column: str) -> str:
    if column not in row.columns:
        return ""
    if row.case.added:
        return f"{'+' * (row.median(column) >= 0)}{figure(round(row.median(column), 3))} {row.case.unit}"
    if column == NOISE and len(row.columns[NOISE]) > 1:
        low, _, high = statistics.quantiles(row.columns[NOISE])
        return f"{row.median(NOISE):.3f} ± {(high - low) / 2:.3f}"
    return f"{row.median(column):.{3 if row.median(column) < 10 else 0}f}"


def line(row: Row, columns: list[str]) -> str:
    limit = "" if row.case.limit is None else f"{row.case.limit:,g}{f' {row.case.unit}' * row.case.added}"
    cells = [row.case.name, f"{figure(row.native)} {row.case.unit}", *(cell(row, name) for name in columns)]
    return f"| {' | '.join(cells)} | {limit}{', **missed**' * row.is_miss()} |"


def table(rows: list[Row]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row.columns))
    names = ["Case", "Native", *("Noise" if name == NOISE else name.replace("|", r"\|") for name in columns), "Limit"]
    return "\n".join([f"| {' | '.join(names)} |", "|---" * len(names) + "|", *(line(row, columns) for row in rows)])


def chart(rows: list[Row]) -> str:
    """An SVG with a bar from 1 to each ratio, over the middle half of the noise."""
    rows = [row for row in rows if not row.case.added and (row.case.limit or 2) < 1.3]
    lowest, highest, left, width, step = 0.8, 1.3, 350, 450, 20
    bottom = 40 + step * len(rows)

    def x(ratio: float) -> float:
        return round(left + (min(max(ratio, lowest), highest) - lowest) / (highest - lowest) * width, 1)

    def bar(start: float, end: float, y: float, height: int, color: str) -> str:
        size = max(1.5, round(abs(x(end) - x(start)), 1))
        return (
            f'<rect x="{min(x(start), x(end))}" y="{y - height / 2}" width="{size}" height="{height}" fill="{color}"/>'
        )

    def label(at: float, y: float, anchor: str, words: str) -> str:
        return f'<text x="{at}" y="{y}" text-anchor="{anchor}">{html.escape(words)}</text>'

    title = "Time against native. Blue: Dimmunix. Grey: native against native. Red: the limit."
    parts = ['<rect width="100%" height="100%" fill="white"/>', label(430, 18, "middle", title)]
    for tick in (0.8, 0.9, 1.0, 1.1, 1.2, 1.3):
        parts.append(bar(tick, tick, bottom / 2 + 15, bottom - 30, "#333" if tick == 1 else "#eee"))
        parts.append(label(x(tick), bottom + 14, "middle", f"{tick:.1f}"))
    for number, row in enumerate(rows):
        y, noise, limit = 45 + step * number, sorted(row.columns[NOISE]), row.case.limit or 1
        parts.append(label(left - 8, y + 4, "end", row.case.name))
        parts.append(bar(noise[len(noise) // 4], noise[-1 - len(noise) // 4], y, 16, "#ccc"))
        parts += [bar(1, row.median(DIMMUNIX), y, 8, "#1f6fc4"), bar(limit, limit, y, 16, "#d33")]
        parts.append(label(left + width + 12, y + 4, "start", f"{row.median(DIMMUNIX):.3f}"))
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" width="860" height="{bottom + 24}" font-family="sans-serif" font-size="12">'
    return "\n".join([opening, *parts, "</svg>\n"])
