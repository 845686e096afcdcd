"""Checks that src/ has no import cycle and that its layers hold. The rules are in rules.py."""

import argparse
import os
import sys
from pathlib import Path

from resolve import imports_of_crate
from rules import lies_in, violations

CRATE_ROOTS = [Path("src/lib.rs"), Path("src/companion/lib.rs"), Path("src/java/lib.rs")]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 scripts/imports", description=__doc__)
    parser.add_argument("folder", nargs="?", default="src", help="show only what involves an import in this folder")
    folder = parser.parse_args().folder
    os.chdir(Path(__file__).resolve().parents[2])
    if not Path(folder).is_dir():
        parser.error(f"the repository has no folder {folder}")
    try:
        imports = {found for root in CRATE_ROOTS for found in imports_of_crate(root)}
    except FileNotFoundError as error:
        sys.exit(f"error: a module's file is missing: {error.filename}")
    shown = [each for each in violations(imports) if any(lies_in(found.file, folder) for found in each.imports)]
    for violation in shown:
        print(f"error: {violation}", file=sys.stderr)
    return 1 if shown else 0


if __name__ == "__main__":
    sys.exit(main())
