"""The distributions of what is still to come in each group: a number of conversions, and their value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betainc, gammaincc, gammaincinv

from convprob_spark.arrays import Floats

_TAILS = (0.025, 0.975)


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
        ratio = np.clip(self.variance / mean, 1e-9, 1e12)
        gap = np.maximum(np.abs(ratio - 1), 1e-6)
        negative = betainc(whole, mean / gap, gap / (1 + gap))
        failures = mean / gap - whole + 1
        binomial = np.where(failures > 0, betainc(whole, np.maximum(failures, 1e-100), np.minimum(gap, 1)), 0.0)
        chance = np.where(np.isnan(ratio), np.nan, np.where(ratio > 1, negative, binomial))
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
        shares = (np.maximum(tail - self.nothing, 0) / self._something for tail in _TAILS)
        lower, upper = (np.where(share == 0, 0.0, self._gamma.quantile(share)) for share in shares)
        return np.minimum(lower, self.mean), np.maximum(upper, self.mean)

    def chance_of(self, least: Floats) -> Floats:
        """The probability of at least this much."""
        return np.where(least <= 0, 1.0, (1 - self.nothing) * self._gamma.chance_above(least))
