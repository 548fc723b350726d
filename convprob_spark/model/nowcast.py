"""The final conversions of groups of clicks, from their sums. docs/nowcast.md gives the method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import gammaincinv

from convprob_spark.arrays import Floats, Integers
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.nowcast_sums import DEVELOPMENT, Total
from convprob_spark.stats.credibility import Evidence, Triangle, scale_hazard
from convprob_spark.stats.delay.piecewise import Piecewise
from convprob_spark.stats.linalg import times_blocks
from convprob_spark.stats.misses import Calibration

BOUNDS = ("expected_lower", "expected_upper", "rate_lower", "rate_upper")
COLUMNS = (
    *("clicks", "conversions", "pending"),
    *("expected_conversions", *BOUNDS[:2], "expected_rate", *BOUNDS[2:]),
    *("maturity", "set_aside"),
)
_DENSE_ENTRIES = 4_000_000


@dataclass(frozen=True)
class Groups:
    """The ``batch_sums`` of whole series. A group has a row for each period in which it has clicks."""

    rows: sparse.csr_matrix
    group: Integers
    """Each row's, numbered from 0."""
    series: Integers
    """Each group's, numbered from 0."""

    @cached_property
    def sums(self) -> sparse.csr_matrix:
        """For each group, its totals and its gradient."""
        count = len(self.group)
        adding = sparse.csr_matrix((np.ones(count), (self.group, np.arange(count))), (len(self.series), count))
        return adding @ self.rows[:, :-DEVELOPMENT]

    @cached_property
    def triangle(self) -> Triangle:
        development, clicks = self.rows[:, -DEVELOPMENT:].toarray(), self.rows[:, Total.CLICKS].toarray().ravel()
        age = np.divide(development[:, 0], clicks, out=np.full(len(clicks), -1.0), where=clicks > 0)
        return Triangle(self.group, self.series, age, *np.hsplit(development[:, 1:], 2))


def conclude(model: FittedModel, groups: Groups, calibration: Calibration) -> dict[str, Floats]:
    """``COLUMNS`` for each group, NaN where there is no answer."""
    total, evidence = groups.sums[:, : len(Total)].toarray().T, Evidence.of(groups.triangle)
    clicks, seen, modelled = total[Total.CLICKS], total[Total.CONVERSIONS], total[Total.PENDING]
    mean, chance = scale_hazard(modelled, total[Total.CHANCE], evidence.multiplier(calibration.rule))
    moved = np.divide(mean, modelled, out=np.ones_like(mean), where=modelled > 0)
    variance = chance + calibration.excess(mean) + moved**2 * _model_variance(model, groups, total, evidence)
    counts = [seen + late for late in (mean, *pending_bounds(mean, variance, np.maximum(total[Total.WAITING], mean)))]
    with np.errstate(invalid="ignore"):
        shares = [*(count / clicks for count in counts), total[Total.ARRIVED] / total[Total.PREDICTED]]
    return dict(zip(COLUMNS, (clicks, seen, mean, *counts, *shares, total[Total.SET_ASIDE]), strict=True))


def _model_variance(model: FittedModel, groups: Groups, total: Floats, evidence: Evidence) -> Floats:
    """What the two fits, and the tail of a young log, add to the variance of the pending conversions."""
    is_wide = model.covariance is None
    if is_wide:  # The level of a series is known about as well as its own late conversions show it.
        variance = total[Total.PENDING] ** 2 / (3 + evidence.late[0])
    else:
        variance = fit_variance(model, groups.sums[:, len(Total) :])
    tail, family = model.metadata.tail, model.delay and model.delay.family
    if tail is None or (isinstance(family, Piecewise) and not is_wide):  # There the tail is in the covariance.
        return np.asarray(variance)
    return np.asarray(variance + (tail.spread * total[Total.TAIL]) ** 2)


def fit_variance(model: FittedModel, gradients: sparse.csr_matrix) -> Floats:
    """``g'Σg`` for each row ``g``, where ``Σ`` is the joint covariance of the two fits. NaN without one."""
    variance = np.full(gradients.shape[0], np.nan)
    if model.delay_covariance is None:
        return variance
    width, step = len(model.coefficients), max(_DENSE_ENTRIES // gradients.shape[1], 1)
    for start in range(0, len(variance), step):
        own, delay = gradients[start : start + step, :width], gradients[start : start + step, width:]
        through_delay = 2 * (own @ model.cross_covariance) + times_blocks(delay, model.delay_covariance)
        both = own.multiply(own @ model.covariance).sum(axis=1) + delay.multiply(through_delay).sum(axis=1)
        variance[start : start + step] = np.asarray(both).ravel()
    return np.maximum(variance, 0)


def pending_bounds(mean: Floats, variance: Floats, most: Floats) -> tuple[Floats, Floats]:
    """95% bounds on a count from 0 to ``most``: the rounded quantiles of a gamma, widened to hold the mean."""
    spread = (mean > 1e-100) & (variance > 0)
    scale = np.divide(variance, mean, out=np.ones_like(mean), where=spread)
    shape = np.where(spread, mean / scale, 1.0)
    lower, upper = (np.where(spread, np.rint(gammaincinv(shape, tail) * scale), mean) for tail in (0.025, 0.975))
    unknown = np.isnan(variance)
    return np.where(unknown, np.nan, np.minimum(lower, mean)), np.where(unknown, np.nan, np.clip(upper, mean, most))
