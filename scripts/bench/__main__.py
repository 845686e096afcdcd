"""Measures what the library costs. docs/performance.md has the method, and --help the options."""

import argparse
import os
import random
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import counts
import page
import subjects
import tables
from cases import GROUPS, all_cases
from figures import Figure, Result, to_json
from machine import Machine
from model import ROOT, BenchError, Case
from options import SECONDS_PER_CASE, parse
from protection import Protection
from sampling import Trial, sample_rounds, sample_until_decided
from workshop import Workshop


def say(words: str) -> None:
    print(words, file=sys.stderr)


def built_command() -> Path:
    subprocess.run(["cargo", "build", "--quiet", "--release"], cwd=ROOT, check=True)
    return ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release/dimmunix"


def isolate(shop: Workshop) -> None:
    """Keeps the caller's settings from the programs, and the files that a peer writes from the caller's directory."""
    for name in [name for name in os.environ if name == "LD_PRELOAD" or name.startswith("DIMMUNIX_")]:
        del os.environ[name]
    os.chdir(shop.directory)


def runnable(cases: Sequence[Case]) -> list[Case]:
    missing = {(case.group, command) for case in cases for command in case.needs if not shutil.which(command)}
    for group, command in sorted(missing):
        say(f"leaving out cases of the group {group}, since `{command}` is not installed")
    return [case for case in cases if not any((case.group, command) in missing for command in case.needs)]


def check(shop: Workshop, cases: Sequence[Case]) -> None:
    for number, case in enumerate(cases):
        if case.is_against_native:
            Trial(case, subjects.compared(case, Protection(shop, case, number).fresh), random.Random()).warm_up()
            print(f"{case.name}: same result")


def summary(trial: Trial) -> str:
    main = trial.figures()[0]
    first = f"{trial.case.name}: {tables.with_bounds(main)} in {trial.rounds} rounds, {main.verdict or 'no target'}"
    return "\n  ".join([first, *(f"{name} fails: {reason.splitlines()[0]}" for name, reason in trial.failed.items())])


def measure(shop: Workshop, cases: Sequence[Case], options: argparse.Namespace) -> list[Result]:
    """Leaves out a case that fails in its rounds, so that a long run is not lost."""
    counted: dict[Trial, list[Figure]] = {}
    for number, case in enumerate(cases):
        say(f"preparing {number + 1} of {len(cases)}: {case.name}")
        protected = Protection(shop, case, number).fresh
        runs = subjects.compared(case, protected) | subjects.beside(case, dict(options.peer))
        trial = Trial(case, runs, random.Random())
        trial.warm_up()
        counted[trial] = []
        if case.counted and not options.no_counts:
            counted[trial] = counts.count(case.counted, protected, shop.directory)

    trials, machine = list(counted), Machine(is_pie=not options.no_pie)
    budget = options.budget or SECONDS_PER_CASE * len(cases)
    for trial in sample_rounds(trials, options.rounds) if options.rounds else sample_until_decided(trials, budget):
        say(trial.error or summary(trial))
    where = machine.description()
    return [
        Result(trial.case.group, trial.case.name, where, trial.figures() + counted[trial], list(trial.failed))
        for trial in trials
        if not trial.error
    ]


def main() -> None:
    options = parse()
    command = options.command or (Path("dimmunix") if options.saved else built_command())
    shop = Workshop(options.work.resolve(), command.resolve(), options.check, ["-no-pie"] * options.no_pie)
    isolate(shop)
    cases = all_cases(shop)
    chosen = [case for case in cases if options.only.search(f"{case.group} {case.name}")]
    chosen = [case for case in chosen if case.headline or not options.headline]
    if not chosen:
        raise BenchError("no case matches; --help lists the groups")
    chosen = chosen if options.saved else runnable(chosen)
    if options.check:
        return check(shop, chosen)
    if options.saved:
        names = {(case.group, case.name) for case in chosen}
        if not (results := [result for result in page.saved() if (result.group, result.name) in names]):
            raise BenchError("docs/ has no result of such a case")
    else:
        results = measure(shop, chosen, options)
    if results:
        print(to_json(results).strip() if options.json else tables.full(results, GROUPS))
    if options.write:
        page.write(cases, results)
    if len(results) < len(chosen) and not options.saved:
        raise BenchError(f"{len(chosen) - len(results)} of {len(chosen)} cases failed")


if __name__ == "__main__":
    try:
        main()
    except FileNotFoundError as error:
        sys.exit(f"bench: {error}; `scripts/setup.sh all` installs the programs")
    except (BenchError, subprocess.SubprocessError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
