"""The rules that imports must keep.

Each folder is checked as a graph of its members. A member is a file, a subfolder with all its files, or the
folder's own mod.rs. A cycle of files is also a cycle of members in the deepest folder that has them all, so
if no folder has a cycle then the files have none either.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from resolve import Import

OWN_FILE = "mod.rs"
"""The member that stands for a folder's mod.rs or lib.rs. It is above all the folder's layers."""

LAYERS = {
    "src": [
        "sys",
        "format",
        "immunity lockset predict rebuild replay",
        "runtime",
        "hooks",
        "companion java",
        "inspect races",
        "report",
        "infer",
        "cli",
    ],
    "src/runtime": ["base", "threads", "stacks", "history", "detect", "avoid", "ops", "modes", "entry"],
    "src/runtime/modes": ["*"],
}
"""For a folder, its layers from the lowest up. A member imports only from layers below its own.

`*` stands for every member that is not named.
"""

ENTRY_POINTS = {("src/hooks", "src/runtime"): "src/runtime/entry"}
"""All that the first folder imports from the second must lie in the third."""

Graph = dict[str, dict[str, Import]]
"""For each member of a folder, the members that it imports, each with the first import that does so."""


@dataclass(frozen=True)
class Violation:
    rule: str
    imports: list[Import]

    def __str__(self) -> str:
        return "\n    ".join([self.rule, *map(str, self.imports)])


def violations(imports: Iterable[Import]) -> Iterator[Violation]:
    """The paths in `imports` are relative to the repository."""
    graphs: dict[str, Graph] = defaultdict(lambda: defaultdict(dict))
    for found in sorted(imports):
        folder, importer, imported = where_paths_part(found)
        graphs[folder][importer].setdefault(imported, found)
        for (outside, inside), entry in ENTRY_POINTS.items():
            if lies_in(found.file, outside) and lies_in(found.target, inside) and not lies_in(found.target, entry):
                yield Violation(f"{outside} may import nothing of {inside} but {entry}", [found])
    for folder, graph in sorted(graphs.items()):
        yield from cycles(folder, graph)
        if folder in LAYERS:
            yield from layer_violations(folder, graph)


def lies_in(file: Path, module: str) -> bool:
    return file.with_suffix("").is_relative_to(module)


def where_paths_part(found: Import) -> tuple[str, str, str]:
    """The deepest folder that has both files of an import, and the member of it that each belongs to."""

    def members(file: Path) -> tuple[str, ...]:
        return (*(file.parent if file.stem in ("mod", "lib") else file.with_suffix("")).parts, OWN_FILE)

    importer, imported = members(found.file), members(found.target)
    depth = next(depth for depth, (one, other) in enumerate(zip(importer, imported, strict=False)) if one != other)
    return "/".join(importer[:depth]), importer[depth], imported[depth]


def cycles(folder: str, graph: Graph) -> Iterator[Violation]:
    """Shows every member that is on a cycle in at least one, and prefers short cycles."""
    shown: set[str] = set()
    for cycle in sorted(filter(None, (shortest_cycle(graph, member) for member in graph)), key=len):
        if not shown.issuperset(cycle):
            shown.update(cycle)
            imports = [graph[importer][imported] for importer, imported in pairwise(cycle)]
            yield Violation(f"import cycle in {folder}: {' -> '.join(cycle)}", imports)


def shortest_cycle(graph: Graph, start: str) -> list[str] | None:
    """The members on the way from `start` back to it, with `start` at both ends."""
    routes, reached = deque([[start]]), set()
    while routes:
        route = routes.popleft()
        for member in graph.get(route[-1], {}):
            if member == start:
                return [*route, start]
            if member not in reached:
                reached.add(member)
                routes.append([*route, member])
    return None


def layer_violations(folder: str, graph: Graph) -> Iterator[Violation]:
    layers = [*LAYERS[folder], OWN_FILE]
    heights = {member: height for height, layer in enumerate(layers) for member in layer.split()}
    unplaced: dict[str, Import] = {}
    for importer, targets in graph.items():
        for imported, found in targets.items():
            own, other = (heights.get(member, heights.get("*")) for member in (importer, imported))
            if own is None or other is None:
                unplaced.setdefault(importer if own is None else imported, found)
            elif other >= own:
                yield Violation(f"in {folder}, {importer} may not import {imported}, which is not below it", [found])
    for member, found in unplaced.items():
        yield Violation(f"{folder}/{member} has no layer: add it to LAYERS in scripts/imports/rules.py", [found])
