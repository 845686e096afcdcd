"""Finds which file each path and macro call refers to.

A path imports the file of the last module that it names. So an item that is reached through a re-export
counts as the re-exporting file's, and that file in turn imports the item's own. A method call names no
module, and is not seen.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from modules import Module, RustPath, read_module

Lookups = frozenset[tuple[Module, str]]
"""The look-ups in progress. Globs can refer to each other, so one that comes up again finds nothing."""


@dataclass(frozen=True, order=True)
class Import:
    file: Path
    line: int
    target: Path
    text: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: `{self.text}` imports {self.target}"


def imports_of_crate(root_file: Path) -> set[Import]:
    modules = list(read_module(root_file).with_descendants())
    imports = set()
    for module in modules:
        for path, line in module.paths:
            for target, _ in follow(module, path, frozenset()):
                imports.add(Import(module.file, line, target.file, "::".join(path)))
        for name, line in module.macros_called:
            files = {other.file for other in modules if name in other.macros_defined}
            if module.file not in files:
                imports.update(Import(module.file, line, file, f"{name}!") for file in files)
    return {found for found in imports if found.file != found.target}


def follow(module: Module, path: RustPath, lookups: Lookups) -> Iterator[tuple[Module, bool]]:
    """Yields each module that `path` imports, and whether the whole path names that module itself."""
    if not path:
        yield module, True
        return
    name, rest = path[0], path[1:]
    if name not in ("crate", "$crate", "self", "super") and name not in module.children:
        # This is the module's own item, a name that it has imported, or another crate.
        yield module, False
    for inner in modules_named(module, name, lookups):
        yield from follow(inner, rest, lookups)


def modules_named(module: Module, name: str, lookups: Lookups) -> list[Module]:
    """The modules of this crate that `name` stands for inside `module`."""
    if name == "self":
        return [module]
    if name == "super":
        return [module.parent] if module.parent else []
    if name in ("crate", "$crate"):
        return modules_named(module.parent, name, lookups) if module.parent else [module]
    if name in module.children:
        return module.children[name]
    if (module, name) in lookups:
        return []
    lookups |= {(module, name)}

    def modules_at(paths: list[RustPath]) -> list[Module]:
        return [found for path in paths for found, is_whole in follow(module, path, lookups) if is_whole]

    if name in module.aliases:
        return modules_at(module.aliases[name])
    return [found for source in modules_at(module.globs) for found in modules_named(source, name, lookups)]
