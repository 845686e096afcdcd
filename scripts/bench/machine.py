"""Describes the machine, and how much of it other processes use."""

import os
import platform
import re
from datetime import UTC, datetime
from pathlib import Path

from processes import text_of


def other_seconds() -> float:
    """The processor time since boot that went neither to this script nor to its children. Stolen time counts."""
    user, nice, system, _, _, _, _, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
    return (user + nice + system + stolen) / os.sysconf("SC_CLK_TCK") - sum(os.times()[:4])


class Machine:
    """Watches the load from the moment that it is made."""

    def __init__(self, is_pie: bool) -> None:
        self.is_pie = is_pie
        self.start = os.times().elapsed
        self.other_seconds = other_seconds()

    def description(self) -> str:
        facts = dict(re.findall(r"^(model name|cpu family)\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE))
        processor = f"{facts['model name']}, family {facts['cpu family']}" if len(facts) == 2 else platform.machine()
        cores, elapsed = os.cpu_count() or 1, max(os.times().elapsed - self.start, 1)
        load = max(0, other_seconds() - self.other_seconds) / elapsed / cores
        return (
            f"on {datetime.now(UTC):%Y-%m-%d}, on {cores} cores ({processor}) with Linux "
            f"{platform.release().split('-')[0]}, {' '.join(platform.libc_ver())} and "
            f"cc {text_of('cc', '-dumpfullversion')}{'' if self.is_pie else ' -no-pie'}, "
            f"while other processes used {load:.0%} of the machine"
        )
