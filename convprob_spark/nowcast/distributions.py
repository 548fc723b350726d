"""The distributions of what is still to come in each group: a number of conversions, and their value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betainc, gammaincc, gammaincinv, ndtr

from convprob_spark.arrays import Floats, Integers
from convprob_spark.nowcast.triangle import ratio

_TAILS = (0.025, 0.975)
_BISECTIONS = 14


@dataclass(frozen=True)
class Estimate:
    seen: Floats
    expected: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Pending:
    """A sum over clicks, each of which adds its amount with some probability, and otherwise nothing."""

    mean: Floats
    moment: Floats
    squares: Floats
    """The sums of each click's expected square, and of its squared expectation. Their difference is the variance."""
    uncertainty: Floats
    """The relative variance of the mean, which comes from estimating it."""

    @property
    def chance(self) -> Floats:
        return np.asarray(np.maximum(self.moment - self.squares, 0))

    @property
    def variance(self) -> Floats:
        return self.chance + self.uncertainty * self.mean**2

    def __add__(self, other: "Pending") -> "Pending":
        """The errors in the two means are assumed to go together."""
        mean, error = self.mean + other.mean, sum(each.mean * np.sqrt(each.uncertainty) for each in (self, other))
        uncertainty = np.where(other.mean > 0, ratio(np.asarray(error), mean, 0.0) ** 2, self.uncertainty)
        return Pending(mean, self.moment + other.moment, self.squares + other.squares, uncertainty)

    def part(self, index: Integers, mean: Floats, share_of_count: Floats) -> "Pending":
        """Parts of the sums at ``index``, with these means."""
        share = ratio(mean, self.mean[index], 0.0)
        moment = self.moment[index] * ratio(share**2, share_of_count, 0.0)
        return Pending(mean, moment, self.squares[index] * share**2, self.uncertainty[index])


@dataclass(frozen=True)
class _Gamma:
    """By its moments. Without a variance it is a point, and with one that is NaN every answer is NaN."""

    mean: Floats
    variance: Floats

    def _parameters(self) -> tuple[Floats, Floats, Floats]:
        spread = (self.mean > 1e-100) & (self.variance > 0)
        scale = np.divide(self.variance, self.mean, out=np.ones_like(self.mean), where=spread)
        return spread, np.where(spread, self.mean / scale, 1.0), scale

    def quantile(self, share: Floats | float) -> Floats:
        spread, shape, scale = self._parameters()
        return self._where_known(np.where(spread, gammaincinv(shape, share) * scale, self.mean))

    def chance_above(self, level: Floats) -> Floats:
        spread, shape, scale = self._parameters()
        return self._where_known(np.where(spread, gammaincc(shape, np.maximum(level, 0) / scale), self.mean >= level))

    def _where_known(self, values: Floats) -> Floats:
        return np.where(np.isnan(self.variance), np.nan, values)


@dataclass(frozen=True)
class PendingCount:
    """A count from 0 to ``most``."""

    mean: Floats
    variance: Floats
    most: Floats

    def bounds(self) -> tuple[Floats, Floats]:
        """95% bounds: the rounded quantiles of a gamma, widened to hold the mean."""
        gamma, is_fixed = _Gamma(self.mean, self.variance), self.variance <= 0
        lower, upper = (np.where(is_fixed, self.mean, np.rint(gamma.quantile(tail))) for tail in _TAILS)
        return np.minimum(lower, self.mean), np.clip(upper, self.mean, self.most)

    def chance_of(self, least: Floats) -> Floats:
        """The probability of at least this many, by the binomial or the negative binomial that has these moments."""
        mean, whole = np.maximum(self.mean, 1e-100), np.maximum(np.ceil(least - 1e-9), 1)
        dispersion = np.clip(self.variance / mean, 1e-9, 1e12)
        gap = np.maximum(np.abs(dispersion - 1), 1e-6)
        negative = betainc(whole, mean / gap, gap / (1 + gap))
        failures = mean / gap - whole + 1
        binomial = np.where(failures > 0, betainc(whole, np.maximum(failures, 1e-100), np.minimum(gap, 1)), 0.0)
        chance = np.where(np.isnan(dispersion), np.nan, np.where(dispersion > 1, negative, binomial))
        return np.where(least <= 1e-9, 1.0, np.where(least - 1e-9 > self.most, 0.0, chance))

    def chance_of_none(self, share: float) -> Floats:
        """The probability that none is of a kind that has this share of them, as a negative binomial has it."""
        excess = np.maximum((self.variance - self.mean) / np.maximum(self.mean, 1e-100) ** 2, 1e-9)
        return np.asarray(np.exp(-np.log1p(excess * share * self.mean) / excess))


@dataclass(frozen=True)
class PendingValue:
    """An amount that is 0 with the probability ``nothing``, and otherwise a gamma."""

    mean: Floats
    variance: Floats
    nothing: Floats

    @cached_property
    def _something(self) -> Floats:
        return np.maximum(1 - self.nothing, 1e-12)

    @cached_property
    def _gamma(self) -> _Gamma:
        mean = self.mean / self._something
        return _Gamma(mean, np.maximum((self.variance + self.mean**2) / self._something - mean**2, 0))

    def bounds(self) -> tuple[Floats, Floats]:
        """95% bounds, widened to hold the mean."""
        lower, upper = map(self.quantile, _TAILS)
        return np.minimum(lower, self.mean), np.maximum(upper, self.mean)

    def quantile(self, tail: Floats | float) -> Floats:
        share = np.maximum(tail - self.nothing, 0) / self._something
        return np.where(share == 0, 0.0, self._gamma.quantile(share))

    def take(self, groups: Integers) -> "PendingValue":
        return PendingValue(self.mean[groups], self.variance[groups], self.nothing[groups])

    def chance_of(self, least: Floats) -> Floats:
        """The probability of at least this much."""
        return np.where(least <= 0, 1.0, (1 - self.nothing) * self._gamma.chance_above(least))


@dataclass(frozen=True)
class NetValue:
    """Gains less losses that are independent of them.

    A quantile's distance from the mean adds the two parts' distances in squares, as in Zou and Donner's method. That
    is exact if both are normal, or if either is certain.
    """

    gains: PendingValue
    losses: PendingValue
    greatest_loss: Floats

    @property
    def mean(self) -> Floats:
        return self.gains.mean - self.losses.mean

    @property
    def variance(self) -> Floats:
        return self.gains.variance + self.losses.variance

    def quantile(self, tail: Floats | float) -> Floats:
        loss = np.minimum(self.losses.quantile(1 - tail), np.maximum(self.greatest_loss, self.losses.mean))
        up, down = self.gains.quantile(tail) - self.gains.mean, self.losses.mean - loss
        squares = up * np.abs(up) + down * np.abs(down)
        return np.asarray(self.mean + np.sign(squares) * np.sqrt(np.abs(squares)))

    def bounds(self) -> tuple[Floats, Floats]:
        """95% bounds, widened to hold the mean."""
        lower, upper = map(self.quantile, _TAILS)
        return np.minimum(lower, self.mean), np.maximum(upper, self.mean)

    def chance_of(self, least: Floats) -> Floats:
        """The probability of at least this much. With losses it is found by bisection, on the normal scale."""
        chance, some = self.gains.chance_of(least), np.flatnonzero((self.losses.mean > 0) & ~np.isnan(least))
        mixed, score = (
            NetValue(self.gains.take(some), self.losses.take(some), self.greatest_loss[some]),
            np.zeros(len(some)),
        )
        for step in 3 * 0.5 ** np.arange(_BISECTIONS):
            score += np.where(mixed.quantile(ndtr(score)) < least[some], step, -step)
        chance[some] = np.where(np.isnan(mixed.variance), np.nan, ndtr(-score))
        return chance
