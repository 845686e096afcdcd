"""Recording memory accesses, and analyzing them."""

import os
import re
import statistics
import subprocess
import time
from functools import partial

import programs
from model import INSTRUMENT, ROOT, BenchError, Environment, Workshop, execute
from modes import QUIET


def analysis(shop: Workshop, protected: Environment) -> str:
    trace, program = shop.directory / "trace", shop.with_flag(INSTRUMENT).program("bench/event_storm.c")
    lines = ["| Events | Nodes | Chains | Accesses | Seconds (limit 15) | MiB (limit 2,048) |", "|---" * 6 + "|"]
    for events in (5_000, 10_000, 25_000, 50_000):
        execute([program, str(events)], protected | {"DIMMUNIX_RECORD": str(trace)})
        command, start = [str(shop.command), "races", "--statistics", str(trace)], time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, cwd=ROOT) as child:
            said = child.stderr.read() if child.stderr else ""
            usage = os.wait4(child.pid, 0)[2]
        seconds, memory = time.perf_counter() - start, usage.ru_maxrss / 1024
        if len(counts := re.findall(r"(\d+) (?:events|nodes|chains|accesses)", said)) != 4:
            raise BenchError(f"races failed: {said}")
        cells = [*(f"{int(count):,}" for count in counts), f"{seconds:.1f}", f"{memory:,.0f}"]
        lines.append(f"| {' | '.join(cells)}{', **missed**' * (seconds > 15 or memory > 2048)} |")
    return "\n".join(lines)


def recording(shop: Workshop, protected: Environment, rounds: int) -> str:
    lines = [
        "| Case | ThreadSanitizer against native | Recording against native | Recording against ThreadSanitizer (limit 1) |",
        "|---" * 4 + "|",
    ]
    settings = protected | {"DIMMUNIX_RECORD": str(shop.directory / "trace")}
    for workload in (programs.tgrep, programs.flame, programs.worklist):
        runs = [
            partial(workload, shop, {}),
            partial(workload, shop.sanitized(), QUIET),
            partial(workload, shop.with_flag(INSTRUMENT), settings),
        ]
        times = [[run().value for run in runs] for _ in range(min(rounds, 3))]
        ratios = [statistics.median(row[a] / row[b] for row in times) for a, b in [(1, 0), (2, 0), (2, 1)]]
        lines.append(
            f"| {workload.__name__} | {' | '.join(f'{ratio:.2f}' for ratio in ratios)}{', **missed**' * (ratios[2] > 1)} |"
        )
    return "\n".join(lines)
