"""Rounds and budgets, on a simulated machine with a clock of its own."""

import random
import unittest
from collections.abc import Mapping

from figures import DIMMUNIX
from intervals import Verdict, rank
from model import BenchError, Case, Relation, Sample
from sampling import BASELINE, ENOUGH_SECONDS, Run, Trial, sample_rounds, sample_until_decided


def fails() -> Sample:
    raise BenchError("it crashed")


class Sampling(unittest.TestCase):
    def setUp(self) -> None:
        self.chance = random.Random(3)
        self.now = 0.0
        self.runs = 0

    def clock(self) -> float:
        return self.now

    def program(self, seconds: float) -> Run:
        """The machine has slow spells, and every second run is slower as well."""

        def run() -> Sample:
            self.runs += 1
            slowdown = (1 + self.now // 7 % 2) * (1.1 if self.runs % 2 else 1) * self.chance.lognormvariate(0, 0.02)
            self.now += seconds * slowdown
            return Sample(seconds * slowdown, counts={"bytes": 9})

        return run

    def trial(self, ratio: float, target: float | None, others: Mapping[str, Run] | None = None) -> Trial:
        runs = {BASELINE: self.program(0.05), DIMMUNIX: self.program(0.05 * ratio), **(others or {})}
        return Trial(Case("group", "name", "s", lambda _: fails(), target), runs, self.chance, self.clock)

    def finish(self, budget: float, *trials: Trial) -> list[Verdict | None]:
        self.assertCountEqual(sample_until_decided(trials, budget, self.clock), trials)
        return [trial.figures()[0].verdict for trial in trials]

    def test_clear_cases_stop_early(self) -> None:
        verdicts = self.finish(1000, self.trial(0.8, 1), self.trial(1.3, 1), self.trial(1, None))
        self.assertEqual(verdicts, [Verdict.MET, Verdict.MISSED, None])
        self.assertLess(self.now, 4 * ENOUGH_SECONDS)

    def test_a_case_at_its_target_gets_the_rest_of_the_budget_and_stays_undecided(self) -> None:
        close, clear = self.trial(1, 1), self.trial(0.5, 1)
        self.assertEqual(self.finish(100, close, clear), [Verdict.UNDECIDED, Verdict.MET])
        self.assertAlmostEqual(self.now, 100, delta=0.5)
        self.assertGreater(close.seconds, 85)

    def test_a_budget_that_is_too_small_decides_nothing(self) -> None:
        self.assertEqual(self.finish(0, self.trial(0.1, 1), self.trial(9, 1)), [Verdict.UNDECIDED] * 2)

    def test_a_slow_peer_gets_an_interval_and_little_more(self) -> None:
        trial = self.trial(1, 1, {"peer": self.program(1)})
        for _ in range(200):
            trial.run_round()
        peer = trial.figures()[1]
        self.assertEqual((peer.subject, peer.target), ("peer", None))
        self.assertTrue(rank(peer.estimate.samples) and peer.estimate.samples < trial.rounds / 10)

    def test_fixed_rounds_are_the_same_for_every_subject(self) -> None:
        (trial,) = sample_rounds([self.trial(1, 1, {"peer": self.program(1)})], 25)
        self.assertEqual({figure.estimate.samples for figure in trial.figures()}, {25})

    def test_a_peer_that_fails_is_dropped(self) -> None:
        trial = self.trial(0.5, 1, {"crashes": fails, "differs": lambda: Sample(1, b"other")})
        trial.warm_up()
        self.assertEqual(self.finish(100, trial), [Verdict.MET])
        self.assertEqual(trial.failed, {"crashes": "it crashed", "differs": "it gives another result"})

    def test_another_result_with_dimmunix_is_an_error(self) -> None:
        with self.assertRaisesRegex(BenchError, "with Dimmunix: it gives another result"):
            self.trial(1, 1, {DIMMUNIX: lambda: Sample(1, b"other")}).warm_up()

    def test_a_late_failure_ends_only_its_own_case(self) -> None:
        broken, sound = self.trial(1, 1, {DIMMUNIX: fails}), self.trial(0.5, 1)
        self.assertCountEqual(sample_until_decided([broken, sound], 100, self.clock), [broken, sound])
        self.assertEqual(broken.error, "name, with Dimmunix: it crashed")
        self.assertEqual(sound.figures()[0].verdict, Verdict.MET)

    def test_a_count_can_have_a_target_without_a_baseline(self) -> None:
        case = Case("group", "name", "s", lambda _: fails(), 1, Relation.ABSOLUTE, count_targets={"bytes": 8})
        trial = Trial(case, {DIMMUNIX: self.program(0.1)}, self.chance, self.clock)
        self.finish(100, trial)
        self.assertEqual([figure.verdict for figure in trial.figures()], [Verdict.MET, Verdict.MISSED])
