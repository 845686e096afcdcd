"""Measures what the library costs, in paired runs. docs/performance.md has the method and the results."""

import argparse
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import inspector
import micro
import modes
import races
import results
import yields
from model import PEER, ROOT, BenchError, Environment, Workshop, execute
from results import DIMMUNIX, NATIVE, NOISE, Row

TITLES = {
    "pairs": "One lock and unlock",
    "programs": "Whole programs",
    "effects": "Whole programs with inferred effects",
    "predict": "Prediction",
    "record": "Recording",
    "paper": "Signatures on the sites that run",
    "yields": "After a hang",
    "added": "Added cost",
}
START, END = "<!-- scripts/bench writes from here -->", "<!-- to here -->"


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench.sh", description=__doc__)
    parser.add_argument("--only", metavar="REGEX", default="", help="the cases to run, by name or by group")
    parser.add_argument("--rounds", type=int, default=15, help="paired runs for each case (default 15)")
    parser.add_argument(
        "--peer",
        action="append",
        default=[],
        metavar="NAME=PRELOAD",
        help="adds a column for another library; PRELOAD is its LD_PRELOAD",
    )
    parser.add_argument("--no-pie", action="store_true", help="builds the C programs for a peer that needs that")
    parser.add_argument("--write", action="store_true", help="puts the results into docs/")
    parser.add_argument("--check", action="store_true", help="compares the results of short runs, and times nothing")
    parser.add_argument("--command", type=Path, help="the dimmunix to measure (default: builds it)")
    parser.add_argument("--work", type=Path, default=ROOT / "target/bench", help="where programs and inputs go")
    options = parser.parse_args()
    if options.rounds < 1 or any("=" not in peer for peer in options.peer):
        parser.error("--rounds needs a positive number, and --peer needs NAME=PRELOAD")
    if options.write and (options.only or options.check):
        parser.error("--write needs a full run")
    return options


def built_command() -> Path:
    subprocess.run(["cargo", "build", "--quiet", "--release"], cwd=ROOT, check=True)
    return ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release/dimmunix"


def machine(rounds: int) -> str:
    facts = dict(re.findall(r"^(model name|cpu family)\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE))
    compiler = execute(["cc", "-dumpfullversion"], {}).result.decode().strip()
    return (
        f"Measured on {os.cpu_count()} cores of an {facts.get('model name')} (family {facts.get('cpu family')}), "
        f"with Linux {platform.release().split('-')[0]}, {' '.join(platform.libc_ver())} and cc {compiler}, "
        f"in {rounds} rounds."
    )


def document(rows: list[Row], reactions: dict[str, float], rounds: int) -> str:
    sections = [machine(rounds)]
    for group, title in TITLES.items():
        if chosen := [row for row in rows if row.case.group == group]:
            sections += [f"### {title}", results.table(chosen)]
    if reactions:
        lines = [f"| {name} | {value:.0f} |" for name, value in reactions.items()]
        sections += ["### Reaction times", "\n".join(["| Case | ms |", "|---|---|", *lines])]
    return "\n\n".join(sections)


def main() -> None:
    options = arguments()
    command = (options.command or built_command()).resolve()
    shop = Workshop(options.work.resolve(), command, short=options.check, flags=["-no-pie"] * options.no_pie)
    protected = {
        "LD_PRELOAD": execute([command, "library"], {}).result.decode().strip(),
        "DIMMUNIX_HISTORY": str(shop.directory / "history"),
        "DIMMUNIX_ON_DEADLOCK": "exit",
    }
    peers: dict[str, Environment] = {
        name: {"LD_PRELOAD": preload, PEER: "1"} for name, preload in (peer.split("=", 1) for peer in options.peer)
    }
    groups = [micro.pairs, modes.whole_programs, micro.paper, yields.cases, micro.process]
    cases = [case for group in groups for case in group(shop)]
    rows = []
    for case in (case for case in cases if re.search(options.only, f"{case.group} {case.name}")):
        if options.check:
            results.measure(case, {NATIVE: {}, DIMMUNIX: protected}, 1)
            print(f"{case.name}: same result")
            continue
        floor = {"LD_PRELOAD": str(shop.program("bench/forward_only.c", "-shared", "-fPIC"))}
        variants = {NATIVE: {}, NOISE: {}, **({"Forward only": floor} if case.group == "pairs" else {})}
        for row in results.measure(case, variants | {DIMMUNIX: protected} | peers, options.rounds):
            rows.append(row)
            print(results.line(row, list(row.columns)), file=sys.stderr)
    if options.check:
        return

    reactions = micro.reactions(shop, protected, options.rounds) if re.search(options.only, "reactions") else {}
    text = document(rows, reactions, options.rounds)
    if re.search(options.only, "replays"):
        text += f"\n\n### Traces and replay\n\n{modes.replays(shop, protected, options.rounds)}"
    if re.search(options.only, "races"):
        text += f"\n\n### Recording memory accesses\n\n{races.recording(shop, protected, options.rounds)}"
        text += f"\n\n### Race analysis\n\n{races.analysis(shop, protected)}"
    if re.search(options.only, "inspector"):
        text += f"\n\n### Inspecting and watching\n\n{inspector.costs(shop, options.rounds)}"
    print(text)
    if options.write:
        page = ROOT / "docs/performance.md"
        before, after = page.read_text().split(START)[0], page.read_text().split(END)[1]
        page.write_text(f"{before}{START}\n\n{text}\n\n{END}{after}")
        (ROOT / "docs/performance.svg").write_text(results.chart(rows))


if __name__ == "__main__":
    try:
        main()
    except FileNotFoundError as error:
        sys.exit(f"bench: {error}; scripts/setup.sh installs the programs")
    except (BenchError, subprocess.SubprocessError) as error:
        sys.exit(f"bench: {error}")
