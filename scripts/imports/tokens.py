"""Splits Rust source into token trees. Comments are dropped, and each literal is one token."""

import re
from dataclasses import dataclass, field

TOKEN = re.compile(
    r"""
      (?P<ignored> \s+ | //[^\n]* )
    | (?P<block_comment> /\* )
    | [bc]?r(?P<hashes>\#*)" .*? "(?P=hashes)       # a raw string
    | [bc]?" (?: \\. | [^"\\] )* "                  # a string
    | b?' (?: \\.[^']* | [^'\\] ) '                 # a character
    | ['$]?\w+                                      # a word, a lifetime or a macro's variable
    | :: | .
    """,
    re.VERBOSE | re.DOTALL,
)
COMMENT_MARK = re.compile(r"/\*|\*/")
OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")


@dataclass
class Token:
    """A word, literal or punctuation mark. An opening bracket stands for all up to its closing one."""

    text: str
    line: int
    inside: list["Token"] = field(default_factory=list)


def tokenize(source: str) -> list[Token]:
    open_groups: list[list[Token]] = [[]]
    position, line = 0, 1
    while match := TOKEN.match(source, position):
        end = end_of_comment(source, position) if match["block_comment"] else match.end()
        if match[0] in CLOSING:
            open_groups.pop()
        elif not match["ignored"] and not match["block_comment"]:
            token = Token(match[0], line)
            open_groups[-1].append(token)
            if token.text in OPENING:
                open_groups.append(token.inside)
        line += source.count("\n", position, end)
        position = end
    return open_groups[0]


def end_of_comment(source: str, start: int) -> int:
    """Rust's block comments nest."""
    depth = 0
    for mark in COMMENT_MARK.finditer(source, start):
        depth += 1 if mark[0] == "/*" else -1
        if depth == 0:
            return mark.end()
    return len(source)


def split_at_commas(tokens: list[Token]) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token.text == ",":
            parts.append([])
        else:
            parts[-1].append(token)
    return [part for part in parts if part]
