"""Synthetic histories, in the format of docs/history.md."""

import random
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from processes import text_of

Stack = Sequence[int]


def fnv(data: bytes) -> int:
    value = 0xCBF29CE484222325
    for byte in data:
        value = ((value ^ byte) * 0x100000001B3) % 2**64
    return value


def signature(module: str, outers: Sequence[Stack]) -> str:
    def identity(site: int) -> int:
        return fnv(f"mutex {module} ".encode() + site.to_bytes(8, "little") + b"mutex ")

    sides = sorted({identity(outer[0]) for outer in outers})
    number = fnv(b"cycle" + b"".join(side.to_bytes(8, "little") for side in sides))
    lines = [f"signature {number:016x}", "kind cycle", f"module 1 {module} -"]
    for outer in outers:
        frames = " ".join(f"1+{offset:#x}" for offset in outer)
        lines += ["thread -", "holds mutex -", "wants mutex -", f"site 1+{outer[0]:#x}", f"outer {frames}"]
    return "\n".join([*lines, "end\n"])


def history(program: Path, signatures: Iterable[Sequence[Stack]]) -> str:
    notes = text_of("readelf", "-n", program)
    module = "build-id:" + re.findall(r"Build ID: (\w+)", notes)[0]
    return "dimmunix-history 1\n" + "".join(signature(module, outers) for outers in signatures)


def elsewhere(program: Path, count: int) -> str:
    """Signatures in the program's own module, at offsets where it has no lock call."""
    offsets = random.Random(count).sample(range(0x1000000, 0x2000000), 2 * count)
    return history(program, ([[a], [b]] for a, b in zip(offsets[::2], offsets[1::2], strict=True)))


def call_sites(program: Path, callee: str) -> dict[str, int]:
    """For each function that calls `callee`, the return address of its first such call."""
    code = text_of("objdump", "-d", "--no-show-raw-insn", program)
    sites = {}
    for name, body in re.findall(r"^\w+ <(\w+)>:\n(.*?)\n\n", code, re.MULTILINE | re.DOTALL):
        if call := re.search(rf"call .*<{callee}(?:@plt)?>\n *(\w+):", body):
            sites[name] = int(call[1], 16)
    return sites
