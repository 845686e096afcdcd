"""The intervals keep their promise. Every random test has a seed."""

import math
import random
import unittest
from collections.abc import Callable

from intervals import ERROR_RATE, Estimate, Verdict, estimate, rank


def chance_of_ever_missing(rank_of: Callable[[int], int], looks: int) -> float:
    """Exact, for someone who looks after every sample. `alive[i]` is the chance of i samples below, and no miss."""
    alive = [1.0]
    for samples in range(1, looks + 1):
        k = rank_of(samples)
        alive = [(a + b) / 2 for a, b in zip([0.0, *alive], [*alive, 0.0], strict=True)]
        alive = [chance if k <= below <= samples - k else 0 for below, chance in enumerate(alive)]
    return 1 - sum(alive)


def textbook_rank(samples: int) -> int:
    k, tail = 0, 0
    while (tail := tail + math.comb(samples, k)) <= 2**samples * ERROR_RATE / 2:
        k += 1
    return k


def first_verdict(draw: Callable[[], float], target: float, most: int) -> Verdict:
    samples = []
    for _ in range(most):
        samples.append(draw())
        if (verdict := estimate(samples).verdict(target)) != Verdict.UNDECIDED:
            return verdict
    return Verdict.UNDECIDED


class Coverage(unittest.TestCase):
    def test_it_holds_under_a_look_after_every_sample(self) -> None:
        chance = chance_of_ever_missing(rank, 1500)
        self.assertLess(chance, ERROR_RATE)
        self.assertGreater(chance, ERROR_RATE / 2, "the intervals are needlessly wide")

    def test_the_textbook_interval_would_not(self) -> None:
        self.assertGreater(chance_of_ever_missing(textbook_rank, 200), 4 * ERROR_RATE)

    def test_noise_of_any_shape_is_rarely_called_a_result(self) -> None:
        chance = random.Random(1)
        shapes: dict[str, Callable[[], float]] = {
            "normal": lambda: chance.gauss(1, 0.1),
            "skewed": lambda: chance.lognormvariate(0, 2),
            "no mean": lambda: 1 + math.tan(math.pi * (chance.random() - 0.5)),
            "two peaks": lambda: chance.gauss(chance.choice([0.5, 1.5]), 0.1),
        }
        for name, draw in shapes.items():
            with self.subTest(name):
                verdicts = [first_verdict(draw, 1, 80) for _ in range(300)]
                self.assertGreater(verdicts.count(Verdict.UNDECIDED), (1 - ERROR_RATE) * len(verdicts))

    def test_a_real_difference_is_found(self) -> None:
        chance = random.Random(2)
        for target, expected in [(1.02, Verdict.MET), (0.98, Verdict.MISSED)]:
            verdicts = {first_verdict(lambda: chance.gauss(1, 0.05), target, 1000) for _ in range(20)}
            self.assertEqual(verdicts, {expected})


class Bounds(unittest.TestCase):
    def test_ten_samples_decide_nothing(self) -> None:
        self.assertEqual(estimate([5] * 10), Estimate(5, None, 10))
        self.assertEqual(estimate([5] * 10).verdict(100), Verdict.UNDECIDED)

    def test_eleven_samples_give_their_range(self) -> None:
        self.assertEqual(estimate(range(11, 0, -1)), Estimate(6, (1, 11), 11))

    def test_outliers_do_not_move_them(self) -> None:
        self.assertEqual(estimate([-1e9, *range(1, 99), 1e9]), estimate(range(100)))

    def test_a_target_is_the_most_that_is_allowed(self) -> None:
        verdicts = [Estimate(2, (1, 3), 50).verdict(target) for target in (0.9, 1, 2.9, 3)]
        self.assertEqual(verdicts, [Verdict.MISSED, Verdict.UNDECIDED, Verdict.UNDECIDED, Verdict.MET])
