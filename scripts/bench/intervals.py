"""A confidence interval for a median that stays valid however often one looks at it.

Each of n independent samples falls below the true median like a fair coin, whatever their distribution. So the k-th
smallest and the k-th largest sample enclose the median, unless the coin has been very lopsided.

The textbook's k holds for one look only. Someone who looks after every sample, and stops at a result, is misled far
more often than one time in twenty. Our k comes from Robbins's mixture test instead. It compares the fair coin with a
coin whose bias is drawn from Beta(PRIOR, PRIOR). For a fair coin, the ratio of the two likelihoods is a martingale with
mean 1. By Ville's inequality, the chance that it *ever* reaches 1 / ERROR_RATE is at most ERROR_RATE.

The price is an interval about 1.6 times as wide as the textbook's. The error rate is that of one figure: among many
figures, one in twenty may miss its median.
"""

import bisect
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cache

ERROR_RATE = 0.05
PRIOR = 4
"""A larger one narrows the intervals of long runs a little, and needs more samples for the first interval."""


class Verdict(StrEnum):
    MET = "met"
    MISSED = "missed"
    UNDECIDED = "undecided"


@dataclass(frozen=True)
class Estimate:
    median: float
    bounds: tuple[float, float] | None
    """None while there are too few samples."""
    samples: int

    def verdict(self, target: float) -> Verdict:
        """The target is the most that the true value may be."""
        if self.bounds and self.bounds[1] <= target:
            return Verdict.MET
        if self.bounds and self.bounds[0] > target:
            return Verdict.MISSED
        return Verdict.UNDECIDED


def log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@cache
def rank(samples: int) -> int:
    """The k of the module's description, or 0 if even the smallest and the largest sample are no interval."""

    def is_plausible(below: int) -> bool:
        mixture = log_beta(PRIOR + below, PRIOR + samples - below) - log_beta(PRIOR, PRIOR)
        return mixture + samples * math.log(2) < -math.log(ERROR_RATE)

    return bisect.bisect_left(range(samples // 2 + 1), True, key=is_plausible)


def estimate(samples: Sequence[float]) -> Estimate:
    ordered, k = sorted(samples), rank(len(samples))
    return Estimate(statistics.median(ordered), (ordered[k - 1], ordered[-k]) if k else None, len(samples))
