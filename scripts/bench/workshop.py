"""The directory in which the benchmark builds its programs and inputs."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

from model import ROOT, Launch, Sample
from processes import execute, text_of

SANITIZE = "-fsanitize=thread"
INSTRUMENT = "-DBY_DIMMUNIX_CC"
"""Among a workshop's flags, it builds with `dimmunix cc`."""
SOURCES = ROOT / "c-tests"


class Workshop:
    """Builds each program when it is first needed."""

    def __init__(self, directory: Path, command: Path, is_short: bool, flags: Sequence[str]) -> None:
        self.command = command
        self.directory = directory
        self.is_short = is_short
        self.flags = flags
        self.built: dict[str, Path] = {}
        self.trace = directory / "trace"
        directory.mkdir(parents=True, exist_ok=True)

    @cached_property
    def sanitized(self) -> "Workshop":
        return Workshop(self.directory, self.command, self.is_short, [*self.flags, SANITIZE])

    @cached_property
    def instrumented(self) -> "Workshop":
        return Workshop(self.directory, self.command, self.is_short, [*self.flags, INSTRUMENT])

    @cached_property
    def library(self) -> str:
        return text_of(self.command, "library")

    def scaled(self, full: int) -> int:
        return max(1, full // 2) if self.is_short else full

    def program(self, source: str, *flags: str) -> Path:
        if source not in self.built:
            output = self.directory / (Path(source).stem + "".join(self.flags))
            options = ["-Wall", "-Werror", "-O2", "-g", "-pthread", f"-I{SOURCES}", f"-I{ROOT}/include"]
            compiler = [str(self.command), "cc", "cc"] if INSTRUMENT in self.flags else ["cc"]
            execute([*compiler, *options, *(flags or self.flags), SOURCES / source, "-o", output, "-lm"])
            self.built[source] = output
        return self.built[source]

    def preloading(self, source: str, run: Callable[[Launch], Sample]) -> Callable[[], Sample]:
        """A run with a library that is built from `source`."""
        return lambda: run(Launch({"LD_PRELOAD": str(self.program(source, "-shared", "-fPIC"))}))
