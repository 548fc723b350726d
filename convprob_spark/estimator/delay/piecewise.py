"""Proportional reverse-time hazards, constant on pieces of log time, with covariate effects for each band of pieces.

One band has ``F(a | x) = exp(-e^η Σ_j e^{α_j} L_j(a, horizon))``, where ``L_j(u, v)`` is the length of
``[log u, log v]`` inside piece ``j``. The intercept of ``η`` plays the part of the first piece, so ``α_0 = 0`` and the
extra parameters are the other ``α_j``. The maturity of several bands is the product of theirs, and their likelihoods
add, so each band is fitted by itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.durations import DAY
from convprob_spark.estimator.delay.parametric import Cdf
from convprob_spark.estimator.delay.resolution import Intervals, known_to
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.solvers.objective import ExtraRows, Rows

_MIN_EXPOSURE = 1e-10
"""Keeps a piece's hazard finite when each of its delays equals its click's age."""


@dataclass(frozen=True)
class Piecewise:
    """The methods that take parameters are those of one band. ``Delay`` puts the ``bands`` together."""

    name: ClassVar[str] = "piecewise"

    window: float
    floor: float
    horizon: float
    """Where the last piece ends. All conversions are taken to arrive by then."""
    knots: tuple[float, ...]
    """Each is where a piece starts. The first piece starts at ``start`` and has none."""
    splits: tuple[float, ...] = ()
    """The knots at which a new band starts."""
    step: float = 0.0
    start: float = 0.0
    buckets: tuple[float, ...] = ()
    """No knot may lie inside one."""

    @property
    def extras(self) -> int:
        return len(self.knots) - len(self.splits)

    @cached_property
    def bands(self) -> tuple["Piecewise", ...]:
        return tuple(
            replace(self, start=start, horizon=end, knots=tuple(k for k in self.knots if start < k < end), splits=())
            for start, end in pairwise([self.start, *self.splits, self.horizon])
        )

    @cached_property
    def edges(self) -> Floats:
        """The logarithms of the pieces' ends."""
        return np.log([self.start or self.floor / 2, *self.knots, max(self.horizon, self.floor)])

    def _log_time(self, seconds: Floats) -> Floats:
        return np.log(np.maximum(seconds, self.floor))

    def _lengths(self, log_from: Floats, log_to: Floats) -> Floats:
        lengths = np.minimum(log_to, self.edges[1:, None]) - np.maximum(log_from, self.edges[:-1, None])
        return np.maximum(lengths, 0, out=lengths)

    def piece(self, seconds: Floats) -> Integers:
        return np.searchsorted(self.knots, np.maximum(seconds, self.floor), side="right")

    def informs(self, block: Block) -> Mask:
        """Select the converters that contribute to this band's likelihood."""
        return (block.delay + self.step / 2 <= self.horizon) & (known_to(block.age, self.step) >= self.start)

    def _events(self, block: Block) -> tuple[Floats, Floats, Floats]:
        """Each row's delay, 1 if that is in this band, and the row's exposure to each piece."""
        delay = block.delay + self.step / 2
        exposed_from = self._log_time(delay)
        if self.buckets:
            intervals = Intervals.of(block, self.buckets, self.step)
            exposed_from[intervals.rows] = np.log(intervals.end)
        is_event = (delay >= self.start) & (delay <= self.horizon)
        if block.since_first_download is not None:
            is_undated, age = block.undated()
            exposed_from[is_undated] = self._log_time(known_to(age[is_undated], self.step))
            is_event &= ~is_undated
        exposure = self._lengths(exposed_from, self._log_time(known_to(block.age, self.step)))
        return delay, is_event.astype(np.float64), exposure + _MIN_EXPOSURE

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        eta, alpha = matrix.times(theta[: matrix.width]), np.append(0.0, theta[matrix.width :])
        delay, event, hazards = self._events(block)
        piece = self.piece(delay)
        hazards *= capped_exp(alpha)[:, None]
        hazards *= capped_exp(eta)
        hazard = hazards.sum(axis=0)
        value = event * (alpha[piece] + eta - (self._log_time(delay) - np.log(DAY))) - hazard
        score = -hazards
        if self.buckets:
            intervals = Intervals.of(block, self.buckets, self.step)
            rows, in_band = intervals.rows, event[intervals.rows]
            inside = Cdf.at(np.log(intervals.log_ratio), eta[rows] + alpha[piece[rows]], 1.0)
            value[rows] = in_band * intervals.log_density(inside.value) - hazard[rows]
            event[rows] *= inside.slope
            hazards[piece[rows], rows] -= in_band * inside.second_derivative(inside.slope)
        score[piece, np.arange(len(block))] += event
        curvature = hazards.sum(axis=0) if self.buckets else hazard
        return Rows(value, event - hazard, curvature, ExtraRows(score[1:], hazards[1:], hazards[1:]))

    def initial(self, sample: Block) -> Floats:
        delay, event, exposure = replace(self, buckets=())._events(sample)
        events = np.bincount(self.piece(delay), sample.weight * event, minlength=self.extras + 1)
        alpha = np.log(np.maximum(events, sample.weight.min() / 2) / (exposure @ sample.weight))
        return parameters(np.zeros(sample.width), alpha)

    def remaining_hazard(self, age: Floats, extra: Floats) -> Floats:
        """The hazard from each age to the horizon, where ``η`` is 0."""
        per_piece = capped_exp(np.append(0.0, extra)) * np.diff(self.edges)
        from_edge = np.append(np.cumsum(per_piece[::-1])[::-1], 0.0)
        if age.max(initial=0) < self.start - self.step:
            return np.full(len(age), from_edge[0])
        return np.interp(self._log_time(known_to(age, self.step)), self.edges, from_edge)

    def maturity(self, age: Floats, eta: Floats, extra: Floats) -> Floats:
        return np.exp(-capped_exp(eta) * self.remaining_hazard(age, extra))

    def maturity_slopes(self, age: Floats, eta: Floats, extra: Floats, maturity: Floats) -> tuple[Floats, Floats]:
        slopes = self._lengths(self._log_time(known_to(age, self.step)), self.edges[-1:])
        slopes *= capped_exp(np.append(0.0, extra))[:, None]
        slopes *= -capped_exp(eta) * maturity
        return slopes.sum(axis=0), slopes[1:]


def parameters(coefficients: Floats, alpha: Floats) -> Floats:
    """Pack a band's parameters, given the log baseline hazard ``alpha`` of each piece."""
    return np.concatenate([coefficients[:1] + alpha[0], coefficients[1:], alpha[1:] - alpha[0]])


def capped_exp(values: Floats) -> Floats:
    """The exponential, capped to avoid overflow."""
    return np.exp(np.minimum(values, 100))
