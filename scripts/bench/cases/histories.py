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


def cycle_id(lock: str, sites: Iterable[tuple[str, int]]) -> str:
    """For threads that hold and want that kind of lock, and have no inner stacks. A site is a module and an offset."""
    kind = f"{lock} ".encode()
    sides = {fnv(kind + f"{module} ".encode() + site.to_bytes(8, "little") + kind) for module, site in sites}
    return f"{fnv(b'cycle' + b''.join(side.to_bytes(8, 'little') for side in sorted(sides))):016x}"


def signature(module: str, outers: Sequence[Stack]) -> str:
    number = cycle_id("mutex", ((module, outer[0]) for outer in outers))
    lines = [f"signature {number}", "kind cycle", f"module 1 {module} -"]
    for outer in outers:
        frames = " ".join(f"1+{offset:#x}" for offset in outer)
        lines += ["thread -", "holds mutex -", "wants mutex -", f"site 1+{outer[0]:#x}", f"outer {frames}"]
    return "\n".join([*lines, "end\n"])


def of_monitors(signatures: Iterable[Sequence[str]]) -> str:
    """Each signature is given by the identities of its Java sites."""
    lines = ["dimmunix-history 3"]
    for sites in signatures:
        lines += [f"signature {cycle_id('monitor', ((site, 0) for site in sites))}", "kind cycle"]
        lines += [f"module {number} {site} -" for number, site in enumerate(sites, 1)]
        for number in range(1, len(sites) + 1):
            lines += ["thread -", "holds monitor -", "wants monitor -", f"site {number}+0x0", f"outer {number}+0x0"]
        lines.append("end")
    return "\n".join([*lines, ""])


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
