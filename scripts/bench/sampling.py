"""Times the cases in short rounds, until their targets are decided or the budget is spent.

A round runs the baseline and Dimmunix once each, in random order, and gives one ratio or difference. Whatever slows the
machine for a while then hits both alike, or each as often as the other. The cases take turns, so the rounds of each are
spread over the whole run. Nothing is discarded but a first run of each subject, which warms the caches.
"""

import random
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from figures import DIMMUNIX, VALUE, Figure
from intervals import Verdict, estimate, rank
from model import BenchError, Case, Relation, Sample

BASELINE = "the baseline"
TURN_SECONDS = 1.0
FIRST_INTERVAL_SHARES = 8
"""The cases share the time equally, but one that has no interval yet counts for so many."""
ENOUGH_ROUNDS, ENOUGH_SECONDS = 60, 10.0
"""A decided case goes on until it has one of these, so that its interval is narrow enough to be of use."""
SIDE_SECONDS, SIDE_SHARE = 2.0, 0.15
"""A subject beside Dimmunix decides nothing. It gets these seconds, and this share of the time that Dimmunix gets."""

Run = Callable[[], Sample]


@dataclass
class Subject:
    run: Run
    seconds: float = 0
    pairs: list[tuple[Sample, Sample]] = field(default_factory=list)
    """Each of its samples, with the baseline's sample of the same round."""


class Trial:
    """The rounds of one case. `runs` has Dimmunix, the baseline unless the case has none, and any other subjects."""

    def __init__(
        self, case: Case, runs: Mapping[str, Run], chance: random.Random, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.case = case
        self.subjects = {name: Subject(run) for name, run in runs.items()}
        self.chance = chance
        self.clock = clock
        self.expected: bytes | None = None
        self.failed: dict[str, str] = {}
        """Why each subject that was dropped could not run the case."""
        self.error: str | None = None
        """Why Dimmunix or the baseline could not. That ends this trial, but not the others."""

    @property
    def rounds(self) -> int:
        return len(self.subjects[DIMMUNIX].pairs)

    @property
    def seconds(self) -> float:
        """The time spent on Dimmunix and the baseline."""
        return sum(subject.seconds for name, subject in self.subjects.items() if name in (BASELINE, DIMMUNIX))

    def sample(self, name: str) -> Sample | None:
        """None if the subject fails."""
        try:
            sample = self.subjects[name].run()
            self.expected = sample.result if self.expected is None else self.expected
            if sample.result != self.expected:
                raise BenchError("it gives another result")
        except (BenchError, subprocess.TimeoutExpired, ConnectionError, TimeoutError) as error:
            if name in (BASELINE, DIMMUNIX):
                self.error = f"{self.case.name}, with {name}: {error}"
            else:
                self.failed[name] = str(error)
                del self.subjects[name]
            return None
        return Sample(sample.value, counts=sample.counts)

    def warm_up(self) -> None:
        """Builds what the case needs, and checks its results."""
        for name in sorted(self.subjects, key=lambda name: (name != BASELINE, name != DIMMUNIX)):
            self.sample(name)
            if self.error:
                raise BenchError(self.error)

    def takes_part(self, name: str) -> bool:
        subject, allowance = self.subjects[name], SIDE_SECONDS + SIDE_SHARE * self.subjects[DIMMUNIX].seconds
        return name in (BASELINE, DIMMUNIX) or not rank(len(subject.pairs)) or subject.seconds < allowance

    def run_round(self, with_all: bool = False) -> None:
        names = [name for name in self.subjects if with_all or self.takes_part(name)]
        samples = {}
        for name in self.chance.sample(names, len(names)):
            if self.error:
                return
            start = self.clock()
            if sample := self.sample(name):
                samples[name] = sample
                self.subjects[name].seconds += self.clock() - start
        for name, sample in samples.items():
            self.subjects[name].pairs.append((sample, samples.get(BASELINE, sample)))

    def figure(self, name: str, quantity: str) -> Figure:
        relation, unit, target = self.case.relation, self.case.unit, self.case.target
        pairs = [(own.value, base.value) for own, base in self.subjects[name].pairs]
        if quantity != VALUE:
            pairs = [(own.counts[quantity], base.counts[quantity]) for own, base in self.subjects[name].pairs]
            relation = Relation.DIFFERENCE if BASELINE in self.subjects else Relation.ABSOLUTE
            unit, target = "", self.case.count_targets.get(quantity)
        baseline = statistics.median(base for _, base in pairs) if BASELINE in self.subjects else None
        found = estimate([relation.of(own, base) for own, base in pairs])
        return Figure(quantity, name, relation, unit, baseline, found, target if name == DIMMUNIX else None)

    def figures(self) -> list[Figure]:
        others = [name for name in self.subjects if name not in (BASELINE, DIMMUNIX)]
        values = [self.figure(name, VALUE) for name in [DIMMUNIX, *others]]
        return values + [self.figure(DIMMUNIX, count) for count in self.subjects[DIMMUNIX].pairs[0][0].counts]

    def is_settled(self) -> bool:
        if self.error:
            return True
        if not rank(self.rounds) or (self.rounds < ENOUGH_ROUNDS and self.seconds < ENOUGH_SECONDS):
            return False
        quantities = [VALUE, *self.case.count_targets]
        return all(self.figure(DIMMUNIX, quantity).verdict != Verdict.UNDECIDED for quantity in quantities)


def sample_until_decided(
    trials: Sequence[Trial], budget: float, clock: Callable[[], float] = time.monotonic
) -> Iterator[Trial]:
    """Yields each trial when it is over. Each gets at least one round, whatever the budget."""
    deadline, remaining = clock() + budget, list(trials)
    for trial in remaining:
        trial.run_round()
    while remaining and clock() < deadline:
        trial = min(remaining, key=lambda trial: trial.seconds / (1 if rank(trial.rounds) else FIRST_INTERVAL_SHARES))
        end_of_turn = min(deadline, clock() + TURN_SECONDS)
        trial.run_round()
        while clock() < end_of_turn and not trial.error:
            trial.run_round()
        if trial.is_settled():
            remaining.remove(trial)
            yield trial
    yield from remaining


def sample_rounds(trials: Sequence[Trial], rounds: int) -> Iterator[Trial]:
    """Gives every subject of every trial the same number of rounds."""
    for trial in trials:
        for _ in range(rounds):
            trial.run_round(with_all=True)
        yield trial
