"""Draws each ratio that should be near 1, with its interval and its target."""

import html
from collections.abc import Sequence

import tables
from figures import VALUE, Figure, Result
from intervals import Verdict
from model import Relation
from subjects import EMPTY_LIBRARY, FORWARD_ONLY

LOWEST, HIGHEST = 0.7, 1.6
HIGHEST_TARGET = 1.25
LEFT, WIDTH, RIGHT, TOP, STEP = 330, 450, 230, 44, 20
COLORS = {Verdict.MET: "#0072b2", Verdict.MISSED: "#d55e00", Verdict.UNDECIDED: "#333"}
FLOORS = (FORWARD_ONLY, EMPTY_LIBRARY)
FLOOR_COLOR = "#aaa"
LEGEND = "Time against native, with 95% intervals. A tick is the target. Grey is a library that does no work."


def x(ratio: float) -> float:
    return round(LEFT + (min(max(ratio, LOWEST), HIGHEST) - LOWEST) / (HIGHEST - LOWEST) * WIDTH, 1)


def line(x1: float, y1: float, x2: float, y2: float, color: str, width: int = 1) -> str:
    return f'<line x1="{x1}" y1="{y1}" x2="{x2}" y2="{y2}" stroke="{color}" stroke-width="{width}"/>'


def label(at: float, y: float, anchor: str, words: str, color: str = "black") -> str:
    return f'<text x="{at}" y="{y}" text-anchor="{anchor}" fill="{color}">{html.escape(words)}</text>'


def interval(figure: Figure, y: float, color: str) -> list[str]:
    """A median beyond the axis is a hollow dot at its end."""
    median = figure.estimate.median
    low, high = figure.estimate.bounds or (LOWEST, HIGHEST)
    fill = color if LOWEST <= median <= HIGHEST else "white"
    dot = f'<circle cx="{x(median)}" cy="{y}" r="3" fill="{fill}" stroke="{color}"/>'
    return [line(x(low), y, x(high), y, color, 2), dot]


def row(result: Result, y: float) -> list[str]:
    main, target = result.main, result.main.target or 1
    verdict = main.estimate.verdict(target)
    parts = [label(LEFT - 10, y + 4, "end", result.name), line(x(target), y - 8, x(target), y + 8, "black", 2)]
    for floor in filter(None, (result.find(VALUE, name) for name in FLOORS)):
        parts += interval(floor, y + 5, FLOOR_COLOR)
    words = label(LEFT + WIDTH + 14, y + 4, "start", f"{tables.with_bounds(main)}, {verdict}", COLORS[verdict])
    return [*parts, *interval(main, y - 1, COLORS[verdict]), words]


def svg(results: Sequence[Result]) -> str:
    ratios = [result for result in results if result.main.relation == Relation.RATIO]
    shown = [result for result in ratios if result.main.target and result.main.target <= HIGHEST_TARGET]
    width, bottom = LEFT + WIDTH + RIGHT, TOP + STEP * len(shown)
    parts = ['<rect width="100%" height="100%" fill="white"/>', label(width / 2, 18, "middle", LEGEND)]
    for tenths in range(round(LOWEST * 10), round(HIGHEST * 10) + 1):
        parts.append(line(x(tenths / 10), TOP - 14, x(tenths / 10), bottom - 6, "#999" if tenths == 10 else "#eee"))
        parts.append(label(x(tenths / 10), bottom + 10, "middle", f"{tenths / 10:.1f}"))
    for number, result in enumerate(shown):
        parts += row(result, TOP + STEP * number)
    size = f'width="{width}" height="{bottom + 20}" viewBox="0 0 {width} {bottom + 20}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([opening, *parts, "</svg>\n"])
