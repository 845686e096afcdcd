#!/usr/bin/env python3
"""usage: start_up_code.py LIBRARY. Writes src/sys/start_up_code.ld from the functions that LIBRARY runs under valgrind.

Run it with the output of `dimmunix library` when tests/suite/footprint.rs says that too much is resident.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# What changes from one compiler or build to the next: hashes, references to earlier parts of a name, and serials.
UNSTABLE = re.compile(r"Cs[0-9A-Za-z]{8,11}_|B[0-9A-Za-z]{0,2}_|17h[0-9a-f]{16}E|(\.llvm)?\.\d+$")


def functions_run(library: str, command: list[str], settings: dict[str, str], scratch: Path) -> set[str]:
    options = ["-q", "--tool=callgrind", "--demangle=no", "--compress-strings=no", f"--callgrind-out-file={scratch}/%p"]
    variables = [f"{name}={value}" for name, value in {"LD_PRELOAD": library, **settings}.items()]
    profiled = ["valgrind", *options, "--trace-children=yes", "env", "-i", *variables, *command]
    subprocess.run(profiled, check=True, stdout=subprocess.DEVNULL)
    names: set[str] = set()
    for profile in scratch.glob("[0-9]*"):
        names |= set(re.findall(r"^fn=([^'\n]+)", profile.read_text(), re.MULTILINE))
        profile.unlink()
    return names


def main(library: str, scratch: Path) -> None:
    program, empty, foreign = scratch / "footprint", scratch / "empty", scratch / "foreign"
    source = ROOT / "c-tests/working/footprint.c"
    subprocess.run(["cc", "-O2", "-pthread", "-I", ROOT / "c-tests", source, "-o", program], check=True)
    empty.touch()
    foreign.write_text((ROOT / "tests/fixtures/other-program.history").read_text())
    (scratch / ".local/state/dimmunix").mkdir(parents=True)
    without_history = [{"DIMMUNIX_HISTORY": str(empty), "DIMMUNIX_ON_DEADLOCK": "exit"}, {"HOME": str(scratch)}]
    symbols = subprocess.run(["nm", "--defined-only", library], check=True, capture_output=True, text=True).stdout
    left = set(re.findall(r" t (_R\S+|_ZN\S+|dimmunix\S+)$", symbols, re.MULTILINE))
    lines = ["/* Written by scripts/start_up_code.py. layout.ld includes it. */"]
    for title, command, variants in [
        ("Every process", ["/bin/true"], without_history),
        ("Threads, locks and waits", [str(program), "4", "work"], without_history),
        ("Other programs' signatures", ["/bin/true"], [{"DIMMUNIX_HISTORY": str(foreign)}]),
    ]:
        found = left & set().union(*(functions_run(library, command, settings, scratch) for settings in variants))
        left -= found
        patterns = {re.sub(r"\*+", "*", "*" + UNSTABLE.sub("*", name).replace("$", "?")) for name in found}
        lines += ["", f"/* {title} */", "*(", *(f"  .text.{pattern}" for pattern in sorted(patterns)), ")"]
    (ROOT / "src/sys/start_up_code.ld").write_text("\n".join(lines) + "\n")


with tempfile.TemporaryDirectory() as directory:
    main(sys.argv[1], Path(directory))
