"""The sums over the buyers from which the order model is fitted."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, softmax

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats
from convprob_spark.durations import DAY
from convprob_spark.estimator.orders.buyers import Buyers, Process
from convprob_spark.estimator.orders.curve import Curve, band_events, band_exposure
from convprob_spark.estimator.orders.model import LARGE_FIRST_ORDER, FirstOrder

_PERIODS, _FEW_REPEATS = 12, 30
_FRAILTIES = 2.0 ** np.arange(-5, 4.1, 0.75)
_VISIT = 1 / 64
"""In windows. An order so soon after the first is mostly a part of the same purchase."""


@dataclass(frozen=True)
class BandSums(Additive):
    events: Floats
    exposure: Floats
    squares: float
    """The sum of the squares of each buyer's total."""

    @classmethod
    def of(cls, edges: Floats, step: float, buyers: Buyers, process: Process, factor: Floats) -> "BandSums":
        weight, observed = buyers.weight[process.buyer], buyers.age[process.buyer] - process.start
        return cls(
            band_events(edges, step, process.wait, weight[process.anchor] * process.amount),
            band_exposure(edges, step, observed, weight * process.size * factor[process.buyer]),
            float(buyers.weight @ buyers.total(process, process.so_far) ** 2),
        )

    @property
    def unit(self) -> float:
        return float(self.squares / self.events.sum())


def expected_so_far(curve: Curve, buyers: Buyers, process: Process) -> Floats:
    """What each buyer's events should add up to by now, at a factor of 1."""
    return buyers.total(process, process.size * curve.by(buyers.age[process.buyer] - process.start))


def returns_so_far(curve: Curve, buyers: Buyers, factor: Floats) -> tuple[Floats, Floats]:
    """Return each buyer's repeat orders after the first visit, and the number expected. Only those show a habit."""
    process, visit = buyers.repeats, np.array(min(_VISIT * curve.edges[-1], DAY / 2))
    count = np.bincount(process.anchor, process.wait > visit, len(buyers)).astype(np.float64)
    return count, factor * np.maximum(curve.by(buyers.age - process.start) - curve.by(visit), 0)


@dataclass(frozen=True)
class PeriodSums(Additive):
    """The events of each of the latest calendar periods."""

    observed: Floats
    expected: Floats
    squares: Floats
    """The sum of the squares of what was expected of each anchor."""
    chance: Floats
    """The sum of the squares of the events."""

    @classmethod
    def of(cls, curve: Curve, buyers: Buyers, process: Process, factor: Floats, elapsed: Floats) -> "PeriodSums":
        """``elapsed`` is the seconds from each click to the as-of. Whole weeks keep the weekdays out of the sums."""
        window = curve.edges[-1]
        length = 7 * DAY * max(round(window / (70 * DAY)), 1) if window > 7 * DAY else max(window / 2, curve.step)
        weight, since = buyers.weight[process.buyer], elapsed[process.buyer] - process.start
        observed, scale = buyers.age[process.buyer] - process.start, process.size * factor[process.buyer]
        sums, later = np.zeros((2, _PERIODS)), curve.by(np.minimum(since, observed))
        for period in range(_PERIODS):
            earlier = curve.by(np.minimum(since - (period + 1) * length, observed))
            due, later = scale * (later - earlier), earlier
            sums[:, period] = weight @ due, weight @ due**2
        periods = np.clip((since[process.anchor] - process.wait) // length, 0, _PERIODS).astype(np.int64)
        seen, chance = (np.bincount(periods, weight[process.anchor] * process.amount**k, _PERIODS + 1) for k in (1, 2))
        return cls(seen[:-1].astype(np.float64), sums[0], sums[1], chance[:-1].astype(np.float64))

    def drift(self, frailty: float) -> float:
        """The periods' relative variance beyond chance, less one standard error, so that a steady log has none."""
        if not (self.observed.any() and self.expected.any()):
            return 0.0
        expected = self.expected * self.observed.sum() / self.expected.sum()
        chance = expected * self.chance.sum() / self.observed.sum() + frailty * self.squares
        excess = ((self.observed - expected) ** 2 - chance).sum() - np.sqrt(2 * chance @ chance)
        return max(float(excess / (expected @ expected)), 0.0)


@dataclass(frozen=True)
class SizeSums(Additive):
    products: Floats
    """Of 1, each buyer's number of repeat orders, their total size, and the first order's capped size."""
    first_products: Floats
    """Of 1 and the first order's size, capped and whole. Each buyer is weighted by the time since that order."""

    @classmethod
    def of(cls, buyers: Buyers) -> "SizeSums":
        ones, capped = np.ones(len(buyers)), np.minimum(buyers.first_size, LARGE_FIRST_ORDER)
        terms, first = (
            np.array([ones, buyers.repeats.so_far, buyers.repeat_sizes, capped]),
            np.array([ones, capped, buyers.first_size]),
        )
        return cls(
            (terms * buyers.weight) @ terms.T,
            (first * buyers.weight * (buyers.age - buyers.repeats.start + 1)) @ first.T,
        )

    @property
    def mean(self) -> float:
        return max(float(self.products[0, 2] / self.products[0, 1]), 1e-9)

    def first_order(self) -> FirstOrder:
        """The slope is that of least squares, shrunk as if there were a few more repeat orders without any."""
        moments, repeats = self.first_products / self.first_products[0, 0], self.products[0, 1]
        middle, variance = moments[0, 1], moments[1, 1] - moments[0, 1] ** 2
        if variance < 1e-9:
            return FirstOrder(0.0, 1.0, max(float(moments[0, 2]), 1e-9))
        slope = (self.products[1, 3] / repeats - middle) * middle / variance * repeats / (repeats + _FEW_REPEATS)
        slope = float(np.clip(slope, 0, 0.9))
        return FirstOrder(slope, float(middle), float((1 - slope) * moments[0, 2] + slope * moments[1, 2] / middle))

    @property
    def unit(self) -> float:
        """A few repeat orders of one size do not show that all are, so one order that varies by its mean is added."""
        residual = np.array([0, -self.mean, 1, 0])
        return float((residual @ self.products @ residual + self.mean**2) / (self.products[0, 2] + self.mean))


@dataclass(frozen=True)
class SpreadSums(Additive):
    """Moments that show how much buyers differ, in their rates and in the sizes of their orders."""

    log_likelihood: Floats
    """Of the buyers' numbers of repeat orders, as negative binomials with each of ``_FRAILTIES``."""
    orders: float
    sizes: float
    squares: float
    products: float
    """These four are over the orders of the buyers who have several. The last pairs each with its buyer's others."""

    @classmethod
    def of(cls, buyers: Buyers, habits: tuple[Floats, Floats], size: Floats, first_size: float) -> "SpreadSums":
        """``habits`` is the result of ``returns_so_far``, and ``size`` is each buyer's expected repeat size."""
        count, process = buyers.repeats.so_far, buyers.refunds
        weight, (returns, expected) = buyers.weight * (count > 0), habits
        some, shapes = np.flatnonzero(returns), 1 / _FRAILTIES[:, None]
        rising = gammaln(shapes + returns[some]) - gammaln(shapes) - returns[some] * np.log(shapes)
        log_likelihood = (
            rising @ buyers.weight[some] - ((shapes + returns) * np.log1p(expected / shapes)) @ buyers.weight
        )
        relative = process.size / np.append(np.full(len(buyers), first_size), size[buyers.repeats.anchor])
        total, squares = buyers.total(process, relative), buyers.total(process, relative**2)
        of_sizes = (weight @ each for each in (count + 1, total, squares, (total**2 - squares) / np.maximum(count, 1)))
        return cls(log_likelihood, *map(float, of_sizes))

    @property
    def frailty(self) -> float:
        """The posterior's geometric mean. The prior is log-normal around 1, with a standard deviation of 1.5."""
        return float(np.exp(softmax(self.log_likelihood - (np.log(_FRAILTIES) / 1.5) ** 2 / 2) @ np.log(_FRAILTIES)))

    def size_variances(self) -> tuple[float, float]:
        """Return the relative variance between buyers, and that within one. A few orders that vary by 70% are added."""
        square = max(self.sizes**2 / self.orders, 1e-9)
        share = self.orders / (self.orders + 5)
        total = share * max(self.squares / square - 1, 0) + (1 - share) * 0.5
        between = float(np.clip(share * (self.products / square - 1), 0, 0.95 * total))
        return between, total - between
