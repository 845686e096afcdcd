"""Prediction, recording and replay, and the tools that they compete with."""

import json
import statistics
from collections.abc import Callable, Iterator
from functools import partial

import programs
from model import PEER, Case, Environment, Mode, Sample, Workshop, execute, printed_number

QUIET = {PEER: "1", "TSAN_OPTIONS": "exitcode=0"}


def predicting(limit: float, rivals: dict[str, Callable[[], Sample]]) -> Mode:
    return Mode("predict", "predicting", limit, lambda: {"DIMMUNIX_PREDICT": "1"}, rivals)


def recording(shop: Workshop, limit: float) -> Mode:
    return Mode("record", "recording", limit, lambda: {"DIMMUNIX_RECORD": str(shop.directory / "trace")})


def whole_programs(shop: Workshop) -> Iterator[Case]:
    effects = {"tgrep": 1.03, "flame": 1.01, "worklist": 1.05}
    for workload in programs.WORKLOADS:
        name, is_ours = workload.__name__, workload.__name__ in effects
        rivals: dict[str, Callable[[], Sample]] = {"ThreadSanitizer": partial(workload, shop.sanitized(), QUIET)}
        modes = [predicting(1.05, rivals if is_ours else {}), recording(shop, 1.05)]
        if is_ours:
            modes.append(Mode("effects", "with effects", effects[name], partial(programs.inferred, shop, name)))
        yield Case("programs", name.replace("_", "-"), "s", partial(workload, shop), 1.02, modes=modes)


def on_lock_cost(shop: Workshop, shape: str) -> list[Mode]:
    def rival(maker: Workshop, millions: str, *tool: str) -> Sample:
        return printed_number([*tool, maker.program("bench/lock_cost.c"), shape, "2", millions], QUIET)

    rivals: dict[str, Callable[[], Sample]] = {
        "ThreadSanitizer": partial(rival, shop.sanitized(), "0.2"),
        "Helgrind": partial(rival, shop, "0.01", "valgrind", "--tool=helgrind"),
    }
    return [recording(shop, 3), *[predicting(2, rivals)] * (shape == "nested")]


def replays(shop: Workshop, protected: Environment, rounds: int) -> str:
    """A table of each trace's size and of its replay's time, against the run that was recorded."""
    trace, resident = shop.directory / "trace", []

    def contended(extra: Environment) -> Sample:
        sample = execute([shop.program("replay/endings.c"), "memory", "25000000"], extra)
        resident.append(int(sample.result.split()[1]))
        return sample

    def lock_cost(extra: Environment) -> Sample:
        return execute([shop.program("bench/lock_cost.c"), "nested", "2", "1"], extra)

    runs: dict[str, Callable[[Environment], Sample]] = {
        "lock_cost, nested": lock_cost,
        "two threads on one mutex": contended,
    }
    for workload in (programs.tgrep, programs.flame, programs.worklist, programs.pigz, programs.git_grep):
        runs[workload.__name__.replace("_", "-")] = partial(workload, shop)
    lines = ["| Case | Events | Bytes for each (limit 8) | Replay against recording (limit 2) |", "|---" * 4 + "|"]
    for name, run in runs.items():
        ratios = []
        for _ in range(min(rounds, 3)):
            recorded = run(protected | {"DIMMUNIX_RECORD": str(trace)}).value
            ratios.append(run(protected | {"DIMMUNIX_REPLAY": str(trace)}).value / recorded)
        events = json.loads(execute([shop.command, "trace", "show", "--summary", "--json", trace], {}).result)["events"]
        size, ratio = trace.stat().st_size / events, statistics.median(ratios)
        lines.append(
            f"| {name} | {events:,} | {size:.1f}{', **missed**' * (size > 8)} | {ratio:.2f}{', **missed**' * (ratio > 2)} |"
        )
    return "\n".join(
        [*lines, "", f"The longest ends with at most {max(resident):,} KiB resident, recording or replaying."]
    )
