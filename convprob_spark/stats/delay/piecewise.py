"""Proportional reverse-time hazards, constant on pieces of log time.

``F(a | x) = exp(-e^η Σ_j e^{α_j} L_j(a, horizon))``, where ``L_j(u, v)`` is the length of ``[log u, log v]``
inside piece ``j``. The intercept of ``η`` plays the part of the first piece, so ``α_0 = 0`` and the extra
parameters are the other ``α_j``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.design.block import Block
from convprob_spark.design.matrix import Matrix
from convprob_spark.durations import DAY
from convprob_spark.stats.objective import ExtraRows, Rows

_MIN_EXPOSURE = 1e-10
"""Keeps a piece's hazard finite when each of its delays equals its click's age."""


@dataclass(frozen=True)
class Piecewise:
    name: ClassVar[str] = "piecewise"

    window: float
    floor: float
    horizon: float
    """The window, or the oldest age if that is less. All conversions are taken to arrive by then."""
    knots: tuple[float, ...]
    """Each is where a piece starts. The first piece starts at 0 and has none."""

    @property
    def extras(self) -> int:
        return len(self.knots)

    @cached_property
    def _edges(self) -> Floats:
        return np.log([self.floor / 2, *self.knots, max(self.horizon, self.floor)])

    def _log_time(self, seconds: Floats) -> Floats:
        return np.log(np.maximum(seconds, self.floor))

    def _lengths(self, log_from: Floats, log_to: Floats) -> Floats:
        lengths = np.minimum(log_to, self._edges[1:, None]) - np.maximum(log_from, self._edges[:-1, None])
        return np.maximum(lengths, 0, out=lengths)

    def piece(self, seconds: Floats) -> Floats:
        return np.searchsorted(self.knots, np.maximum(seconds, self.floor), side="right")

    def _exposure(self, block: Block) -> Floats:
        return self._lengths(self._log_time(block.delay), self._log_time(block.age)) + _MIN_EXPOSURE

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        eta, alpha = matrix.times(theta[: matrix.width]), np.append(0.0, theta[matrix.width :])
        piece = self.piece(block.delay)
        hazards = self._exposure(block)
        hazards *= _exp(alpha)[:, None]
        hazards *= _exp(eta)
        hazard = hazards.sum(axis=0)
        value = alpha[piece] + eta - (self._log_time(block.delay) - np.log(DAY)) - hazard
        score = -hazards
        score[piece, np.arange(len(block))] += 1
        return Rows(value, 1 - hazard, hazard, ExtraRows(score[1:], hazards[1:], hazards[1:]))

    def initial(self, sample: Block) -> Floats:
        events = np.bincount(self.piece(sample.delay), sample.weight, minlength=self.extras + 1)
        alpha = np.log(np.maximum(events, sample.weight.min() / 2) / (self._exposure(sample) @ sample.weight))
        return np.concatenate([alpha[:1], np.zeros(sample.width - 1), alpha[1:] - alpha[0]])

    def maturity(self, age: Floats, eta: Floats, extra: Floats) -> Floats:
        per_piece = _exp(np.append(0.0, extra)) * np.diff(self._edges)
        still_ahead = np.append(np.cumsum(per_piece[::-1])[::-1], 0.0)
        return np.exp(-_exp(eta) * np.interp(self._log_time(age), self._edges, still_ahead))

    def maturity_slopes(self, age: Floats, eta: Floats, extra: Floats) -> tuple[Floats, Floats]:
        slopes = self._lengths(self._log_time(age), self._edges[-1:])
        slopes *= _exp(np.append(0.0, extra))[:, None]
        slopes *= -_exp(eta) * self.maturity(age, eta, extra)
        return slopes.sum(axis=0), slopes[1:]


def _exp(values: Floats) -> Floats:
    return np.exp(np.minimum(values, 100))
