"""The final conversions of groups of clicks, from their sums. docs/nowcast.md gives the method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.delay.piecewise import Piecewise
from convprob_spark.estimator.solvers.linalg import times_blocks
from convprob_spark.model.fitted import FittedModel
from convprob_spark.nowcast.credibility import Evidence, Triangle, scale_hazard
from convprob_spark.nowcast.distributions import PendingCount
from convprob_spark.nowcast.misses import Calibration
from convprob_spark.nowcast.sums import DEVELOPMENT, Total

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
    money: sparse.csr_matrix
    """The ``money_sums`` of each row, which ``rows`` is without."""

    @cached_property
    def _adding(self) -> sparse.csr_matrix:
        count = len(self.group)
        return sparse.csr_matrix((np.ones(count), (self.group, np.arange(count))), (len(self.series), count))

    @cached_property
    def sums(self) -> sparse.csr_matrix:
        """For each group, its totals and its gradient."""
        return self._adding @ self.rows[:, :-DEVELOPMENT]

    @cached_property
    def money_sums(self) -> Floats:
        return np.asarray((self._adding @ self.money).toarray())

    def of_series(self, sums: Floats) -> Floats:
        """Replace each group's row with the total of its series."""
        return np.column_stack([np.bincount(self.series, column) for column in sums.T])[self.series]

    @cached_property
    def triangle(self) -> Triangle:
        development, clicks = self.rows[:, -DEVELOPMENT:].toarray(), self.rows[:, Total.CLICKS].toarray().ravel()
        age = np.divide(development[:, 0], clicks, out=np.full(len(clicks), -1.0), where=clicks > 0)
        return Triangle(self.group, self.series, age, *np.hsplit(development[:, 1:], 2))


@dataclass(frozen=True)
class Forecast:
    """The conversions of each group."""

    total: Floats
    """A row for each ``Total``."""
    pending: PendingCount
    chance: Floats
    """The part of the pending conversions' variance that is chance alone."""
    moved: Floats
    """Their mean over the model's, which differ where the series' own conversions say so."""

    @classmethod
    def of(cls, model: FittedModel, groups: Groups, calibration: Calibration) -> "Forecast":
        total, evidence = groups.sums[:, : len(Total)].toarray().T, Evidence.of(groups.triangle)
        modelled = total[Total.PENDING]
        mean, chance = scale_hazard(modelled, total[Total.CHANCE], evidence.multiplier(calibration.rule))
        moved = np.divide(mean, modelled, out=np.ones_like(mean), where=modelled > 0)
        variance = chance + calibration.excess(mean) + moved**2 * _model_variance(model, groups, total, evidence)
        return cls(total, PendingCount(mean, variance, np.maximum(total[Total.WAITING], mean)), chance, moved)

    @property
    def clicks(self) -> Floats:
        return np.asarray(self.total[Total.CLICKS])

    @cached_property
    def counts(self) -> list[Floats]:
        """The conversions that were seen, those that are expected in the end, and the bounds of the latter."""
        return [self.total[Total.CONVERSIONS] + late for late in (0, self.pending.mean, *self.pending.bounds())]

    def figures(self) -> dict[str, Floats]:
        """``COLUMNS`` for each group, NaN where there is no answer."""
        total, (seen, *counts) = self.total, self.counts
        with np.errstate(invalid="ignore"):
            shares = [*(count / self.clicks for count in counts), total[Total.ARRIVED] / total[Total.PREDICTED]]
        values = self.clicks, seen, self.pending.mean, *counts, *shares, total[Total.SET_ASIDE]
        return dict(zip(COLUMNS, values, strict=True))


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
