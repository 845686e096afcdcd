"""Reads a crate's tree of modules, with the paths and macros that each module mentions.

The code of every platform and feature is read at once. Only code that exists in tests alone is left out.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from tokens import Token, split_at_commas, tokenize

RustPath = tuple[str, ...]
Attribute = list[Token]


@dataclass(eq=False)
class Module:
    file: Path
    """An inline module has its parent's file."""
    parent: "Module | None"
    children: dict[str, list["Module"]] = field(default_factory=dict)
    """A name stands for several modules where each platform has its own."""
    aliases: dict[str, list[RustPath]] = field(default_factory=dict)
    """The names that `use` declarations bind, including those inside functions."""
    globs: list[RustPath] = field(default_factory=list)
    paths: list[tuple[RustPath, int]] = field(default_factory=list)
    """Every path in a `use` declaration, a type or an expression, with its line."""
    macros_defined: set[str] = field(default_factory=set)
    macros_called: list[tuple[str, int]] = field(default_factory=list)

    def with_descendants(self) -> Iterator["Module"]:
        yield self
        for alternatives in self.children.values():
            for child in alternatives:
                yield from child.with_descendants()


def read_module(file: Path, parent: Module | None = None, owns_folder: bool = True) -> Module:
    """With `owns_folder`, the files of the module's children lie beside its own, as for a mod.rs."""
    module = Module(file, parent)
    scan(tokenize(file.read_text()), module, file.parent if owns_folder else file.with_suffix(""))
    return module


def scan(tokens: list[Token], module: Module, folder: Path) -> None:
    """Records in `module` what the tokens declare and mention. `folder` has the files of its children."""
    texts = [token.text for token in tokens] + ["", ""]
    attributes: list[Attribute] = []
    at = 0
    while at < len(tokens):
        token, end = tokens[at], at + 1
        match texts[at : at + 3]:
            case ["#", "!", "["] if is_test_only(tokens[at + 2].inside):
                return
            case ["#", "[", _] if is_test_only(tokens[at + 1].inside):
                end = end_of_item(texts, at)
            case ["#", "[", _]:
                attributes.append(tokens[at + 1].inside)
                scan(tokens[at + 1].inside, module, folder)
                at += 2
                continue
            case ["pub", following, _]:
                at += 2 if following == "(" else 1
                continue
            case ["mod", name, ";"]:
                module.children.setdefault(name, []).extend(read_child(module, name, attributes, folder))
                end = at + 3
            case ["mod", name, "{"]:
                child = Module(module.file, module)
                module.children.setdefault(name, []).append(child)
                scan(tokens[at + 2].inside, child, folder / name)
                end = at + 3
            case ["use", following, _] if following != "<":
                end = texts.index(";", at)
                scan_use_tree(tokens[at + 1 : end], (), module)
            case ["macro_rules", "!", name]:
                module.macros_defined.add(name)
            case [name, "!", "(" | "[" | "{"]:
                module.macros_called.append((name, token.line))
            case [first, "::", _] if first.lstrip("$").isidentifier():
                while texts[end] == "::" and texts[end + 1].isidentifier():
                    end += 2
                module.paths.append((tuple(texts[at:end:2]), token.line))
            case _:
                scan(token.inside, module, folder)
        at, attributes = end, []


def scan_use_tree(tree: list[Token], prefix: RustPath, module: Module) -> None:
    last, words = tree[-1], [token.text for token in tree if token.text != "::"]
    if last.text == "{":
        for branch in split_at_commas(last.inside):
            scan_use_tree(branch, (*prefix, *words[:-1]), module)
        return
    is_renamed = "as" in words
    path = (*prefix, *(words[:-2] if is_renamed else words))
    if len(path) > 1 and path[-1] in ("self", "*"):
        path = path[:-1]
    if last.text == "*":
        module.globs.append(path)
    else:
        module.aliases.setdefault(last.text if is_renamed else path[-1], []).append(path)
    module.paths.append((path, last.line))


def read_child(parent: Module, name: str, attributes: list[Attribute], folder: Path) -> list[Module]:
    """Reads each file that `mod name;` can stand for. Raises `FileNotFoundError` if there is none."""
    named = [parent.file.parent / path for attribute in attributes for path in path_attributes(attribute)]
    children = [read_module(Path(os.path.normpath(file)), parent) for file in named]
    if (folder / name / "mod.rs").exists():
        children.append(read_module(folder / name / "mod.rs", parent))
    elif not children or (folder / f"{name}.rs").exists():
        children.append(read_module(folder / f"{name}.rs", parent, owns_folder=False))
    return children


def path_attributes(attribute: Attribute) -> list[str]:
    match attribute:
        case [Token("path"), Token("="), Token(literal)]:
            return [literal.strip('"')]
        case [Token("cfg_attr"), arguments]:
            return [path for inner in split_at_commas(arguments.inside)[1:] for path in path_attributes(inner)]
    return []


def is_test_only(attribute: Attribute) -> bool:
    """Whether an attribute, or a condition in one, keeps its item out of every build but a test's."""
    match attribute:
        case [Token("test")]:
            return True
        case [Token("cfg" | "all"), conditions]:
            return any(map(is_test_only, split_at_commas(conditions.inside)))
        case [Token("any"), conditions]:
            return all(map(is_test_only, split_at_commas(conditions.inside)))
    return False


def end_of_item(texts: list[str], start: int) -> int:
    """The index after the item, statement, field or match arm whose attributes begin at `start`."""
    terminators = {",", ";", "{", ""}
    for at in range(start, len(texts)):
        if texts[at] in terminators:
            return at + 1
        # Generic parameters have commas outside any bracket.
        if texts[at] in ("fn", "impl", "struct", "enum", "trait", "type", "const", "static", "let"):
            terminators.discard(",")
    return len(texts)
