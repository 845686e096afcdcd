#!/usr/bin/env python3
"""Fails if an uncontended lock and unlock take more instructions than the table in docs/performance.md allows.

qemu-user runs c-tests/bench/fast_path.c one instruction at a time, and logs the address of each. A count is the
difference between two loop lengths. It includes the library and whatever that calls in libc, but not the program's own
instructions, so the C compiler cannot move it.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs/performance.md"
PAIRS = 100
TIME_LIMIT = 300
# Thread 0 is the main thread, which only waits.
EXECUTED = re.compile(r"Trace 1: \S+ \[\w+/(\w+)/")

Counts = dict[str, int]
"""The instructions of one pair, for each kind of lock."""


@dataclass(frozen=True)
class Processor:
    name: str
    """Its row in the table."""
    machine: str
    model: str
    """The processor that qemu emulates. AArch64's has the atomic instructions of ARMv8.1."""


PROCESSORS = {
    62: Processor("x86-64", "x86_64", "max"),
    183: Processor("AArch64", "aarch64", "max,pauth-impdef=on,sve=off"),
}
"""By the ELF header's e_machine."""


class CheckError(Exception):
    """The instructions could not be counted, or there is no limit for them."""


def processor_of(library: Path) -> Processor:
    header = library.read_bytes()[:20]
    if not header.startswith(b"\x7fELF") or (machine := int.from_bytes(header[18:], "little")) not in PROCESSORS:
        raise CheckError(f"{library} is not a library for x86-64 or AArch64")
    return PROCESSORS[machine]


def output_of(*command: str | Path) -> str:
    """Runs a command that must succeed in silence. The loader only warns if it cannot preload a library."""
    environment = {"PATH": os.environ["PATH"], "DIMMUNIX_HISTORY": os.devnull}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=TIME_LIMIT, check=False)
    if done.returncode != 0 or done.stderr:
        raise CheckError(f"{command[0]} exited with {done.returncode}: {done.stderr}")
    return done.stdout


def totals_at_marks(log: Iterable[str], mark: int, program: range) -> list[int]:
    """For each call of mark(), how many instructions the thread had run outside the program."""
    totals, total = [], 0
    for address in (int(found[1], 16) for line in log if (found := EXECUTED.match(line))):
        total += address not in program
        if address == mark:
            totals.append(total)
    return totals


def count(processor: Processor, library: Path | None) -> Counts:
    is_host = processor.machine == platform.machine()
    compiler, qemu = "cc" if is_host else f"{processor.machine}-linux-gnu-gcc", f"qemu-{processor.machine}"
    options = ["-cpu", processor.model, "-d", "exec,nochain"]
    # qemu 8.1 renamed the option.
    options.append("-one-insn-per-tb" if "-one-insn-per-tb" in output_of(qemu, "-h") else "-singlestep")
    options += [] if is_host else ["-L", f"/usr/{processor.machine}-linux-gnu"]
    options += ["-E", f"LD_PRELOAD={library.resolve()}"] if library else []
    with tempfile.TemporaryDirectory() as directory:
        program, log, sources = Path(directory, "fast_path"), Path(directory, "log"), ROOT / "c-tests"
        flags = ["-Wall", "-Werror", "-O2", "-pthread", f"-I{sources}"]
        output_of(compiler, *flags, sources / "bench/fast_path.c", "-o", program)
        addresses, *kinds = output_of(qemu, *options, "-D", log, program, str(PAIRS)).splitlines()
        mark, start, end = (int(address, 16) for address in addresses.split())
        with log.open() as lines:
            totals = totals_at_marks(lines, mark, range(start, end))
    if len(totals) != 3 * len(kinds):
        raise CheckError(f"the log of {qemu} has {len(totals)} calls of mark(), not {3 * len(kinds)}")
    return {
        kind: round(((after - between) - (between - before)) / PAIRS)
        for kind, before, between, after in zip(kinds, totals[::3], totals[1::3], totals[2::3], strict=True)
    }


def row_of(processor: Processor, page: str) -> str:
    if not (row := re.search(rf"^\| {processor.name} \|.*", page, re.MULTILINE)):
        raise CheckError(f"{PAGE} has no row for {processor.name}")
    return row[0]


def check(library: Path, should_write: bool) -> bool:
    """A cell of the table has the limit, and then libc's own count in parentheses."""
    processor, page = processor_of(library), PAGE.read_text()
    counts, native, row = count(processor, library), count(processor, None), row_of(processor, page)
    if should_write:
        cells = [processor.name, *(f"{counts[kind]} ({native[kind]})" for kind in counts)]
        row = f"| {' | '.join(cells)} |"
        PAGE.write_text(page.replace(row_of(processor, page), row))
    if len(numbers := re.findall(r"\| (\d+) ", row)) != len(counts):
        raise CheckError(f"the row for {processor.name} in {PAGE} needs {len(counts)} limits; --write fills them in")
    limits = dict(zip(counts, map(int, numbers), strict=True))
    for kind, limit in limits.items():
        remark = ": TOO MANY" if counts[kind] > limit else ": --write lowers the limit" if counts[kind] < limit else ""
        print(f"{processor.name}, {kind.lower()}: {counts[kind]} (limit {limit}, native {native[kind]}){remark}")
    return all(counts[kind] <= limit for kind, limit in limits.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("libraries", nargs="+", type=Path, metavar="LIBRARY", help="a libdimmunix.so for glibc")
    parser.add_argument("--write", action="store_true", help="makes the counts the new limits")
    options = parser.parse_args()
    passed = [check(library, options.write) for library in options.libraries]
    if not all(passed):
        sys.exit("fast-path: the fast path has grown; if it had to, --write raises the limits")


if __name__ == "__main__":
    try:
        main()
    except FileNotFoundError as error:
        sys.exit(f"fast-path: {error}; `scripts/setup.sh all` installs the tools")
    except (CheckError, OSError, subprocess.SubprocessError) as error:
        sys.exit(f"fast-path: {error}")
