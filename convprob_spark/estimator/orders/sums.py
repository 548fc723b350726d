"""The sums over the buyers from which the order model is fitted."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats
from convprob_spark.durations import DAY
from convprob_spark.estimator.orders.buyers import Buyers, Process
from convprob_spark.estimator.orders.curve import Curve, band_events, band_exposure

_PERIODS = 12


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
    """Of each buyer's number of repeat orders ``n``, their total size ``s``, and the first order's size ``f``."""

    products: Floats
    """Of ``1``, ``n``, ``s`` and ``f`` with each other."""

    @classmethod
    def of(cls, buyers: Buyers) -> "SizeSums":
        terms = np.array(
            [np.ones(len(buyers)), buyers.repeats.so_far, buyers.repeat_sizes, buyers.refunds.size[: len(buyers)]]
        )
        return cls((terms * buyers.weight) @ terms.T)

    @property
    def mean(self) -> float:
        return max(float(self.products[0, 2] / self.products[0, 1]), 1e-9)

    @property
    def first_size(self) -> float:
        return max(float(self.products[1, 3] / self.products[0, 1]), 1e-9)

    @property
    def unit(self) -> float:
        """A few repeat orders of one size do not show that all are, so one order that varies by its mean is added."""
        residual = np.array([0, -self.mean, 1, 0])
        return float((residual @ self.products @ residual + self.mean**2) / (self.products[0, 2] + self.mean))


@dataclass(frozen=True)
class SpreadSums(Additive):
    """Moments that show how much buyers differ, in their rates and in the sizes of their orders."""

    pairs: float
    expected_pairs: float
    orders: float
    sizes: float
    squares: float
    products: float
    """These four are over the orders of the buyers who have several. The last pairs each with its buyer's others."""

    @classmethod
    def of(cls, buyers: Buyers, expected: Floats, size: Floats, first_size: float) -> "SpreadSums":
        """``expected`` is each buyer's expected number of repeat orders so far, and ``size`` their expected size."""
        count, process = buyers.repeats.so_far, buyers.refunds
        damped, weight = buyers.weight / (1 + expected) ** 2, buyers.weight * (count > 0)
        relative = process.size / np.append(np.full(len(buyers), first_size), size[buyers.repeats.anchor])
        total, squares = buyers.total(process, relative), buyers.total(process, relative**2)
        of_rates = damped @ (count * (count - 1)), damped @ expected**2
        of_sizes = (weight @ each for each in (count + 1, total, squares, (total**2 - squares) / np.maximum(count, 1)))
        return cls(*map(float, (*of_rates, *of_sizes)))

    @property
    def frailty(self) -> float:
        """One pair more is assumed to be expected, and two to be seen, since a small log has hardly any."""
        return float(np.clip((self.pairs + 2) / (self.expected_pairs + 1) - 1, 0, 50))

    def size_variances(self) -> tuple[float, float]:
        """Return the relative variance between buyers, and that within one. A few orders that vary by 70% are added."""
        square = max(self.sizes**2 / self.orders, 1e-9)
        share = self.orders / (self.orders + 5)
        total = share * max(self.squares / square - 1, 0) + (1 - share) * 0.5
        between = float(np.clip(share * (self.products / square - 1), 0, 0.95 * total))
        return between, total - between
