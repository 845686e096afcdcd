"""The command line."""

import argparse
import re
from pathlib import Path

from cases import GROUPS
from figures import DIMMUNIX
from model import ROOT
from sampling import BASELINE
from subjects import CONTROL, EMPTY_LIBRARY, FORWARD_ONLY

SECONDS_PER_CASE = 30
DESCRIPTION = """\
Measures what the library costs. Use an idle machine. docs/performance.md has the method.

examples:
  scripts/bench.sh --headline --budget 360    the cases of docs/performance.md, in about 10 minutes
  scripts/bench.sh --only pairs --write       runs one group, and updates its figures in docs/
  scripts/bench.sh --saved                    prints the full table of the figures in docs/
"""
EPILOG = "groups, which scripts/bench/cases/ describes:\n" + "".join(
    f"  {group:<11}{title}\n" for group, title in GROUPS.items()
)


def pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text)
    except re.error as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("needs a positive number")
    return int(text)


def peer(text: str) -> tuple[str, str]:
    name, _, preload = text.partition("=")
    if not name or not preload:
        raise argparse.ArgumentTypeError("needs NAME=PRELOAD")
    if name in (DIMMUNIX, BASELINE, CONTROL, FORWARD_ONLY, EMPTY_LIBRARY):
        raise argparse.ArgumentTypeError(f"the name {name} is taken")
    # The loader would only warn, and the peer's figures would be those of a native run.
    paths = [Path(part) for part in re.split("[: ]", preload) if "/" in part]
    if missing := [path for path in paths if not path.is_file()]:
        raise argparse.ArgumentTypeError(f"there is no file {missing[0]}")
    return name, re.sub("[^: ]*/[^: ]*", lambda found: str(Path(found[0]).absolute()), preload)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "scripts/bench.sh", description=DESCRIPTION, epilog=EPILOG, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, length = parser.add_argument, parser.add_mutually_exclusive_group()
    add("--only", metavar="REGEX", type=pattern, default="", help="the cases to run, by name or by group")
    add("--headline", action="store_true", help="runs only the cases that docs/performance.md shows")
    length.add_argument(
        "--budget",
        metavar="SECONDS",
        type=positive,
        help=f"the most time for all rounds together, without building and counting (default: {SECONDS_PER_CASE} a case)",
    )
    length.add_argument("--rounds", type=positive, help="runs just so many rounds of each case; an interval needs 11")
    add("--no-counts", action="store_true", help="counts no instructions and no system calls")
    add(
        "--peer",
        action="append",
        default=[],
        type=peer,
        metavar="NAME=PRELOAD",
        help="adds a column for another library; PRELOAD is its LD_PRELOAD",
    )
    add("--no-pie", action="store_true", help="builds the C programs for a peer that needs that")
    add("--json", action="store_true", help="prints JSON in place of the tables")
    add("--write", action="store_true", help="puts the results into docs/, where other cases keep theirs")
    add("--saved", action="store_true", help="takes the results from docs/, and runs nothing")
    add("--check", action="store_true", help="compares the results of short runs, and times nothing")
    add("--command", type=Path, help="the dimmunix to measure (default: builds it)")
    add("--work", type=Path, default=ROOT / "target/bench", help="where programs and inputs go")
    options = parser.parse_args()
    if options.check and (options.write or options.saved or options.json):
        parser.error("--check has no figures for --write, --saved or --json")
    return options
