"""What a case of the benchmark is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

Environment = Mapping[str, str]


class BenchError(Exception):
    """A program failed, reported something, or gave another result."""


@dataclass(frozen=True)
class Tool:
    """A command that runs a program. It gets the program's variables as arguments, so it is not itself preloaded."""

    command: Sequence[str]
    variable_option: str = ""
    """What precedes each NAME=VALUE."""

    def words(self, environment: Environment) -> list[str]:
        return [*self.command, *(f"{self.variable_option}{name}={value}" for name, value in environment.items())]


@dataclass(frozen=True)
class Launch:
    """How to start a case's program. The default is a native run."""

    environment: Environment = field(default_factory=dict)
    tool: Tool | None = None
    is_foreign: bool = False
    """Whether another project's library or tool is involved. That may write to standard error."""
    expected_warning: str | None = None
    """Words of the one kind of line that Dimmunix may write to standard error."""

    def may_say(self, line: str) -> bool:
        if "cannot be preloaded" in line:
            return False
        return self.is_foreign or (self.expected_warning is not None and self.expected_warning in line)

    def setting(self, **variables: str) -> "Launch":
        return replace(self, environment={**self.environment, **variables})


NATIVE = Launch()


@dataclass(frozen=True)
class Sample:
    """What one run gives."""

    value: float
    """Lower is better."""
    result: bytes = b""
    """Must be the same with and without a library."""
    counts: Mapping[str, float] = field(default_factory=dict)
    """Whatever else the run has counted, such as its context switches."""


class Relation(StrEnum):
    """How a figure follows from a run with a library and the baseline's run."""

    RATIO = "ratio"
    DIFFERENCE = "difference"
    ABSOLUTE = "absolute"
    """There is no baseline."""

    def of(self, value: float, baseline: float) -> float:
        match self:
            case Relation.RATIO:
                return value / baseline
            case Relation.DIFFERENCE:
                return value - baseline
            case Relation.ABSOLUTE:
                return value


@dataclass(frozen=True)
class Loop:
    """A case whose instructions are counted for one pair, as the difference between two loop lengths."""

    run: Callable[[int, Launch], Sample]
    """Takes the number of rounds."""
    pairs_per_round: int


@dataclass(frozen=True)
class WholeRun:
    """A case whose instructions are counted from start to exit."""

    run: Callable[[Launch], Sample]
    target: float | None = None
    """The most that their ratio to native may be."""


@dataclass(frozen=True)
class Case:
    group: str
    name: str
    unit: str
    run: Callable[[Launch], Sample]
    """One short run. Hundreds of them should fit into a minute."""
    target: float | None = None
    """The most that the figure may be."""
    relation: Relation = Relation.RATIO
    headline: str = ""
    """Its row in docs/performance.md, if it has one. Several cases can share a row."""
    history: Callable[[], str] = field(default=str)
    """What Dimmunix finds in its history at the start of each run."""
    settings: Callable[[], Environment] | None = None
    """The variables that turn on one of Dimmunix's modes. Peers do not run in such a case."""
    baseline: Callable[[], Sample] | None = None
    """What Dimmunix is compared with, if that is not a native `run`."""
    beside: Mapping[str, Callable[[], Sample]] = field(default_factory=dict)
    """Other libraries and tools that are compared with the same baseline."""
    count_targets: Mapping[str, float] = field(default_factory=dict)
    """Targets for some of a sample's counts."""
    counted: Loop | WholeRun | None = None
    """What to run under cachegrind and strace."""
    needs: Sequence[str] = ()
    """Commands without which the case is left out."""

    @property
    def is_against_native(self) -> bool:
        return self.relation != Relation.ABSOLUTE and self.baseline is None
