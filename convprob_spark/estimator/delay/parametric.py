"""Exponential and Weibull delays. The first has a fixed ``shape``, and the second fits it.

With ``s = η + shape · log(time)``, the cumulative hazard is ``u = e^s`` and the cdf is ``H = 1 - e^-u``.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.durations import DAY
from convprob_spark.estimator.delay.resolution import Intervals, known_to
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.solvers.objective import ExtraRows, Rows


@dataclass(frozen=True)
class Cdf:
    """``H`` at some times, with the derivatives of ``log H`` in ``s``."""

    log_time: Floats
    u: Floats
    value: Floats

    @classmethod
    def at(cls, log_time: Floats, eta: Floats, shape: float) -> "Cdf":
        u = np.exp(np.clip(eta + shape * log_time, -600, 6))  # H is 1 to the last bit well before s = 6.
        return cls(log_time, u, -np.expm1(-u))

    @property
    def slope(self) -> Floats:
        """``u / expm1(u)``."""
        return self.u * np.exp(-self.u) / self.value

    def second_derivative(self, slope: Floats) -> Floats:
        return slope * (1 - self.u - slope)


@dataclass(frozen=True)
class Arrival:
    """The log-likelihood of each row's delay before any truncation: ``g(η + m(shape)) - hazard``.

    For an exact delay ``g`` is linear, for a bucket it is the ``log H`` of the hazard inside it, and for a click that
    has not converted it is 0.
    """

    value: Floats
    log_delay: Floats
    """The log of the delay, of its bucket's start, or of an unconverted click's age."""
    hazard: Floats
    """The cumulative hazard at ``log_delay``."""
    event: Floats
    event_second: Floats
    """``event`` is ``g'``, and this is ``g''``."""
    lead: Floats
    lead_slope: Floats
    """``lead`` is ``m' - log_delay``, and this is ``m''``."""

    @property
    def score(self) -> Floats:
        return self.event - self.hazard

    @property
    def curvature(self) -> Floats:
        return self.hazard - self.event_second

    def in_shape(self) -> tuple[Floats, Floats, Floats]:
        """Return the derivative in the shape, and minus the second derivatives in the shape alone and with ``η``."""
        slope, through_hazard = self.log_delay + self.lead, self.hazard * self.log_delay
        through_event = self.event_second * slope
        curvature = through_hazard * self.log_delay - through_event * slope - self.event * self.lead_slope
        return self.event * slope - through_hazard, curvature, through_hazard - through_event


@dataclass(frozen=True)
class Parts:
    """The pieces of a row's log-likelihood, shared by the two families."""

    rows: Rows
    eta: Floats
    arrival: Arrival
    age: Cdf
    slope: Floats
    second_derivative: Floats
    """``slope`` and this are the derivatives of ``log H(age)``. Both are 0 if the sample is censored."""


@dataclass(frozen=True)
class Exponential:
    """Delays with rate ``exp(η)`` a day, on the time axis raised to a fixed ``shape``."""

    name: ClassVar[str] = "exponential"
    extras: ClassVar[int] = 0

    window: float
    floor: float
    censored: bool = False
    """The paper's printed approximation: open clicks count as censored converters, and ``F`` is ``H(a)``."""
    shape: float = 1.0
    step: float = 0.0
    buckets: tuple[float, ...] = ()

    @property
    def horizon(self) -> float:
        return np.inf if self.censored else self.window

    @property
    def bands(self) -> tuple["Exponential"]:
        return (self,)

    def log_days(self, seconds: Floats) -> Floats:
        return np.log(np.maximum(seconds, self.floor) / DAY)

    def log_age(self, age: Floats) -> Floats:
        return self.log_days(known_to(age, self.step))

    def log_delay(self, block: Block) -> Floats:
        """The log of each delay in days, or of the age if the click has not converted."""
        return self.log_days(np.fmin(block.delay + self.step / 2, known_to(block.age, self.step)))

    def arrival(self, block: Block, eta: Floats) -> Arrival:
        event = block.converted.astype(np.float64)
        log_delay = self.log_delay(block)
        s = eta + self.shape * log_delay
        hazard = np.exp(np.minimum(s, 200))
        value = event * (s + np.log(self.shape) - log_delay) - hazard
        second, lead, lead_slope = (np.full(len(block), each) for each in (0.0, 1 / self.shape, -1 / self.shape**2))
        if self.buckets:
            intervals = Intervals.of(block, self.buckets, self.step)
            rows, ratio, start = intervals.rows, intervals.log_ratio, self.log_days(intervals.start)
            before, inside = self._bucket(start, ratio, eta[rows])
            log_delay[rows], hazard[rows], value[rows] = start, before, intervals.log_density(inside.value) - before
            event[rows], second[rows] = inside.slope, inside.second_derivative(inside.slope)
            lead[rows] = ratio / -np.expm1(-self.shape * ratio)
            lead_slope[rows] = -(lead[rows] ** 2) * np.exp(-self.shape * ratio)
        return Arrival(value, log_delay, hazard, event, second, lead, lead_slope)

    def _bucket(self, log_start: Floats, log_ratio: Floats, eta: Floats) -> tuple[Floats, Cdf]:
        """Return the cumulative hazard before a bucket, and the chance of ending in it given survival to its start."""
        share = np.log(-np.expm1(-self.shape * log_ratio))
        before = np.exp(np.minimum(eta + self.shape * log_start, 200))
        return before, Cdf.at(log_start + log_ratio, eta + share, self.shape)

    def parts(self, block: Block, eta: Floats) -> Parts:
        arrival = self.arrival(block, eta)
        value = arrival.value
        age = Cdf.at(self.log_age(block.age), eta, self.shape)
        if self.censored:
            slope = second_derivative = np.zeros(len(block))
        else:
            value = value - np.log(age.value)
            slope = age.slope
            second_derivative = age.second_derivative(slope)
        rows = Rows(value, arrival.score - slope, arrival.curvature + second_derivative)
        return Parts(rows, eta, arrival, age, slope, second_derivative)

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        return self.parts(block, matrix.times(theta)).rows

    def information(self, parts: Parts) -> tuple[Floats, Floats]:
        """Return each row's Fisher information in ``η``, and its derivative in ``η``."""
        age = parts.age
        if self.censored:
            information, change = age.value, age.u * np.exp(-age.u)
        else:
            information, change = _truncated_information(age.u, parts.slope, parts.second_derivative)
        # Grouping loses the information in a delay's position within its bucket.
        for start, end in pairwise(self.log_days(np.array(self.buckets))):
            before, inside = self._bucket(start, np.clip(age.log_time - start, 1e-100, end - start), parts.eta)
            slope = inside.slope
            hidden, hidden_change = _truncated_information(inside.u, slope, inside.second_derivative(slope))
            chance = np.exp(-before) * inside.value / (1 if self.censored else age.value)
            information = information - chance * hidden
            change = change - chance * (hidden_change + hidden * (slope - before - parts.slope))
        return information, change

    def initial(self, sample: Block) -> Floats:
        exposure = sample.weight @ np.exp(self.shape * self.log_delay(sample))
        theta = np.zeros(sample.width)
        theta[0] = np.log(max(sample.weight @ sample.converted, 1e-6 * sample.weight.sum()) / exposure)
        return theta

    def maturity(self, age: Floats, eta: Floats, extra: Floats) -> Floats:
        at_age, at_window = self.cdfs(age, eta)
        return at_age.value if self.censored else np.minimum(at_age.value / at_window.value, 1)

    def maturity_slopes(self, age: Floats, eta: Floats, extra: Floats, maturity: Floats) -> tuple[Floats, Floats]:
        return self.rate_and_shape_slopes(age, eta)[0], np.empty((0, len(age)))

    def rate_and_shape_slopes(self, age: Floats, eta: Floats) -> tuple[Floats, Floats]:
        at_age, at_window = self.cdfs(age, eta)
        maturity = at_age.value if self.censored else at_age.value / at_window.value
        slope, offset = at_age.slope, 0.0 if self.censored else at_window.slope
        return maturity * (slope - offset), maturity * (slope * at_age.log_time - offset * at_window.log_time)

    def cdfs(self, age: Floats, eta: Floats) -> tuple[Cdf, Cdf]:
        """Return the distribution function at the age, and at the window."""
        eta = np.maximum(eta, -300)  # Keeps the ratio of two vanishing cdfs right.
        window = self.log_age(np.array([self.window]))
        return Cdf.at(self.log_age(age), eta, self.shape), Cdf.at(window, eta, self.shape)


def _truncated_information(u: Floats, slope: Floats, second_derivative: Floats) -> tuple[Floats, Floats]:
    """Return the information of an exact delay that is truncated at the cumulative hazard ``u``, and its derivative."""
    # The closed forms lose their precision near 0, so a Taylor series is used there.
    small, square = u < 0.05, u * u
    information = np.where(small, square * (1 / 12 - square * (1 / 240 - square / 6048)), 1 - slope * (slope + u))
    change = -second_derivative * (2 * slope + u) - slope * u
    return information, np.where(small, square * (1 / 6 - square * (1 / 60 - square / 1008)), change)


@dataclass(frozen=True)
class Weibull:
    """``H = 1 - exp(-e^η · days^k)``, with the shape ``k`` as the one extra parameter."""

    name: ClassVar[str] = "weibull"
    extras: ClassVar[int] = 1

    window: float
    floor: float
    censored: bool = False
    step: float = 0.0
    buckets: tuple[float, ...] = ()

    @property
    def horizon(self) -> float:
        return self.with_shape(1).horizon

    @property
    def bands(self) -> tuple["Weibull"]:
        return (self,)

    def with_shape(self, shape: float) -> Exponential:
        return Exponential(self.window, self.floor, self.censored, float(shape), self.step, self.buckets)

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        shape = max(theta[-1], 1e-100)
        parts = self.with_shape(shape).parts(block, matrix.times(theta[:-1]))
        log_age, (score, curvature, cross) = parts.age.log_time, parts.arrival.in_shape()
        score -= parts.slope * log_age
        curvature += parts.second_derivative * log_age**2
        cross += parts.second_derivative * log_age
        extra = ExtraRows(score[None], curvature[None], cross[None])
        return Rows(parts.rows.value, parts.rows.score, parts.rows.curvature, extra)

    def initial(self, sample: Block) -> Floats:
        seen = sample.converted
        shape = 1.0
        if seen.any():  # The logarithm of a Weibull time has standard deviation π / (k √6).
            log_delay, weight = self.with_shape(1).log_delay(sample)[seen], sample.weight[seen]
            variance = np.average((log_delay - np.average(log_delay, weights=weight)) ** 2, weights=weight)
            shape = np.pi / np.sqrt(6 * max(variance, 0.1))
        return np.append(self.with_shape(shape).initial(sample), shape)

    def maturity(self, age: Floats, eta: Floats, extra: Floats) -> Floats:
        return self.with_shape(extra[0]).maturity(age, eta, extra)

    def maturity_slopes(self, age: Floats, eta: Floats, extra: Floats, maturity: Floats) -> tuple[Floats, Floats]:
        by_eta, by_shape = self.with_shape(extra[0]).rate_and_shape_slopes(age, eta)
        return by_eta, by_shape[None]
