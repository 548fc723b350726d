"""What a conversion is worth: ``E[value | x, delay] = exp(x'δ + α_b)``, where ``b`` is the band of its delay.

The fit is a quasi-Poisson regression on the converters. It assumes only the form of the values' mean, and it
keeps totals: a level's fitted values add up to its real ones, but for the ridge. docs/money.md gives the method.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np
from scipy.linalg import toeplitz

from convprob_spark.additive import Additive, Greatest
from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.delay.piecewise import capped_exp
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.giants import GiantLimit, Order
from convprob_spark.estimator.solvers.objective import ExtraRows, L2Objective, Layout, Point, Rows
from convprob_spark.estimator.solvers.passes import Request, Search
from convprob_spark.estimator.solvers.quadratic import Quadratic
from convprob_spark.events.columns.amounts import SignCounts, as_counted

BAND_ENDS = np.array([1 / 512, 1 / 128, 1 / 32, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1])
"""Where the bands of delay end, as shares of the window. Chosen by hand: narrow where most conversions arrive."""

TERM_SPREAD = 0.7
"""The prior standard deviation of a term's log effect: a judgement that a level may well double or halve a value."""
_STEP_SPREAD = 0.25
"""The prior standard deviation of a step between bands. Without it, errors on young logs are up to 18% larger."""
_STEP_CORRELATION = 0.85
"""The prior correlation of adjacent steps: a judgement that an unobserved trend halves in about four bands."""
_MIN_DISPERSION = 0.1
"""Any small value that keeps the ridges positive when all values are equal, so that empty bands have estimates."""


@dataclass(frozen=True)
class ValueStats(Additive):
    """Weighted sums over the converters."""

    conversions: float
    paying: float
    """The conversions whose value is above 0."""
    total: float
    gross: float
    """The total without the negative values, which ``squares`` also leaves out."""
    squares: float
    largest: Greatest[float]
    signs: SignCounts

    @classmethod
    def of(cls, amounts: Floats, weight: Floats) -> "ValueStats":
        counted = as_counted(amounts)
        gross = np.maximum(counted, 0)
        sums = (float(weight @ values) for values in (np.ones(len(gross)), gross > 0, counted, gross, gross**2))
        conversions, paying, total, positive, squares = sums
        largest = Greatest(float(gross.max(initial=0)))
        return cls(conversions, paying, total, positive, squares, largest, SignCounts.of(amounts))

    @property
    def gross_mean(self) -> float:
        return self.gross / self.conversions

    @property
    def dispersion(self) -> float:
        """The values' variance over their squared mean. The ridges are proportional to it."""
        return max(self.squares / self.gross / self.gross_mean - 1, _MIN_DISPERSION)


@dataclass(frozen=True)
class ValueModel:
    ends: Floats
    """Where each band of delay ends, in seconds. A naive model has one band."""
    coefficients: Floats
    band_effects: Floats
    """The first is 0."""
    largest: float
    """The largest value that is not a giant. It caps every expected value, however extreme a click's numbers are."""
    relative_variance: float
    """The variance of a value around its fitted mean, over that mean squared."""
    paying_share: float
    """The share of the conversions whose value is above 0."""
    total: float
    """The total value of the conversions, including the giants."""
    counts: dict[str, int]
    """How many rows had a zero, negative, missing or unreadable value."""
    is_averaged: bool = False
    """Whether a row's value is the mean of as many conversions as its weight, as in a cohort table."""
    giant_limit: GiantLimit | None = None
    """None in a model of format 3, or of too few values to set one."""
    giants: tuple[Order, ...] = ()
    """The orders that the fit left out."""

    def band(self, delay: Floats) -> Integers:
        return np.searchsorted(self.ends[:-1], delay)

    def by_band(self, eta: Floats) -> Floats:
        """Return the mean value for each band and row, given the rows' ``x'δ``."""
        return np.minimum(np.exp(self.band_effects)[:, None] * capped_exp(eta), self.largest)

    def mean(self, matrix: Matrix, delay: Floats) -> Floats:
        eta = matrix.times(self.coefficients) + self.band_effects[self.band(delay)]
        return np.exp(np.minimum(eta, np.log(self.largest)))

    def ordinary(self, amounts: Floats, mean: Floats) -> Floats:
        """Return the values to learn from, given their fitted means. A giant is replaced by its mean."""
        limit = self.giant_limit or GiantLimit.above(self.largest)
        return np.where(limit.is_exceeded(amounts, mean), mean, amounts)

    def draws(self, weight: Floats) -> Floats:
        """Return each row's number of independent values: its weight, or at most 1 if it holds an average."""
        return np.minimum(weight, 1) if self.is_averaged else weight


@dataclass(frozen=True)
class QuasiPoisson:
    """The row objective ``yη - e^η``, where ``y`` is the value in units of ``scale``, and at least 0."""

    ends: Floats
    scale: float

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        assert block.amounts is not None
        y, band = np.maximum(as_counted(block.amounts), 0) / self.scale, np.searchsorted(self.ends[:-1], block.delay)
        eta = matrix.times(theta[: matrix.width]) + np.append(0.0, theta[matrix.width :])[band]
        mean = capped_exp(eta)
        if len(self.ends) == 1:
            return Rows(y * eta - mean, y - mean, mean)
        in_band = band == np.arange(1, len(self.ends))[:, None]
        curvature = in_band * mean
        return Rows(y * eta - mean, y - mean, mean, ExtraRows(in_band * (y - mean), curvature, curvature))


@dataclass(frozen=True)
class ValueObjective:
    """The quasi-likelihood, less a ridge on the terms and an AR(1) prior on the steps between bands.

    So a band with few conversions is shrunk towards its neighbours, and unobserved bands continue a damped trend.
    """

    ends: Floats
    stats: ValueStats
    layout: Layout
    closed: Quadratic | None = None
    """The conversions that an update does not read, in the user's units."""

    def evaluate(self, theta: Floats, curvature: bool = True) -> Search[Point]:
        likelihood, extras = QuasiPoisson(self.ends, self.stats.gross_mean), len(self.ends) - 1
        strength = self.stats.dispersion / TERM_SPREAD**2
        terms = L2Objective(likelihood, self.layout, strength, centred=True, subset=attrgetter("converted"))
        if self.closed is not None:
            anchor = self.closed.anchor - np.log(likelihood.scale) * (np.arange(len(theta)) == 0)
            terms = replace(terms, closed=replace(self.closed, anchor=anchor).times(1 / likelihood.scale))
        point = yield from terms.evaluate(theta, curvature)
        if not extras:
            return point
        steps = np.diff(np.eye(extras + 1), axis=0)[:, 1:]
        prior = _STEP_SPREAD**2 * toeplitz(_STEP_CORRELATION ** np.arange(extras))
        penalty = self.stats.dispersion * steps.T @ np.linalg.solve(prior, steps)
        pull = np.append(np.zeros(self.layout.width), penalty @ theta[-extras:])
        if point.curvature is not None:
            point.curvature[-extras:, -extras:] += penalty
        if point.hessian is not None:
            point.hessian.likelihood.border[-extras:, -extras:] += penalty
        return replace(point, value=point.value - float(pull @ theta) / 2, gradient=point.gradient - pull)

    def model(self, theta: Floats, is_averaged: bool) -> ValueModel:
        """The model in the user's units, with the refunds shared among all conversions. Its variance is not yet set."""
        stats, (coefficients, effects) = self.stats, np.split(theta.copy(), [self.layout.width])
        coefficients[0] += np.log(stats.total / stats.conversions)
        totals = stats.largest.value, 0.0, stats.paying / stats.conversions, stats.total, stats.signs.to_dict()
        return ValueModel(self.ends, coefficients, np.append(0.0, effects), *totals, is_averaged)


def relative_variance(model: ValueModel, earlier: Floats | float = 0.0) -> Search[float]:
    """Estimate ``Σ (value - mean)² / Σ mean²`` in one pass, which can be shared with the fit."""
    errors, squares = earlier + (yield Request(partial(spread_sums, model), 16))
    return float(errors / squares)


def spread_sums(model: ValueModel, block: Block, matrix: Matrix) -> Floats:
    assert block.amounts is not None
    rows = np.flatnonzero(block.converted)
    mean, weight = model.mean(matrix.take(rows), block.delay[rows]), block.weight[rows]
    return np.array([weight @ (as_counted(block.amounts[rows]) - mean) ** 2, model.draws(weight) @ mean**2])
