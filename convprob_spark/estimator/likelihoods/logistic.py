"""Steps 1 and 3: logistic regression in which a conversion has been observed with probability ``F``."""

import math
from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.durations import MICROS
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.design.terms import UNLIMITED
from convprob_spark.estimator.solvers.objective import Rows


@dataclass(frozen=True)
class Decay:
    """The weights of ``--half-life``, which fall with a click's age. Unlike a row's own weight, they are not counts."""

    half_life: float
    """Seconds."""
    newest: int
    """Microseconds from the latest click to the as-of. That click weighs 1, however late the as-of is."""

    def at(self, elapsed: Integers) -> Floats:
        # The floor keeps squares from underflowing.
        return np.exp2(np.maximum((self.newest - elapsed) / (self.half_life * MICROS), -300))


def decayed_weight(block: Block, decay: Decay | None) -> Floats:
    return block.weight if decay is None else block.weight * decay.at(block.elapsed)


HIGH = 0.9
"""Above this probability, an immature click's score is down-weighted: see ``downweighted``."""
Limits = tuple[float, float]
"""The least and the greatest log-odds that a model gives."""


def log_odds_limits(clicks: float, conversions: float, rows: int) -> Limits:
    """Limit the odds to within a factor ``n`` of the overall odds, since ``n`` clicks cannot show more."""
    middle = math.log(conversions / max(clicks - conversions, 1e-9 * clicks))
    reach = math.log(max(clicks, rows, 1000))  # Weights may be shares, and not counts.
    return middle - reach, middle + reach


def odds_parts(eta: Floats) -> tuple[Floats, Floats]:
    """``p`` and ``1 - p``, each accurate where it is tiny."""
    odds = np.exp(np.clip(eta, -700, 700))
    complement = 1 / (1 + odds)
    return odds * complement, complement


def pending(p: Floats, maturity: Floats) -> Floats:
    """The probability that a click which has not converted yet still will."""
    late = p * (1 - maturity)
    return np.divide(late, late + (1 - p), out=np.zeros_like(late), where=late > 0)


def downweighted(p: Floats, complement: Floats, maturity: Floats) -> tuple[Integers, Floats, Floats]:
    """Return the rows whose score ``y - pF`` has a weight ``w < 1``, that weight, and ``-∂ log w / ∂η``.

    Unweighted, an immature converter's score stays at ``1 - F`` as ``p`` goes to 1. If clicks convert sooner than the
    delay fit says, only the ridge would then bound ``η``. ``w`` does not depend on ``y``, so it adds no bias.
    """
    rows = np.flatnonzero(p > HIGH)
    rows = rows[maturity[rows] < 1]
    p, complement, maturity = p[rows], complement[rows], maturity[rows]
    unseen = complement + p * (1 - maturity)
    return rows, _strength(maturity) * complement / unseen, p * (1 - maturity) / unseen


def _strength(maturity: Floats) -> Floats:
    """The factor that makes the score of the Bernoulli log-likelihood equal ``y - pF`` at ``p = HIGH``."""
    return (1 - HIGH * maturity) / (1 - HIGH)


def adjusted_rows(eta: Floats, y: Mask, maturity: Floats) -> Rows:
    """The row objective ``yη - F log(1 + e^η)``. Above ``HIGH`` it continues as a scaled Bernoulli log-likelihood."""
    p, complement = odds_parts(eta)
    softplus = np.maximum(np.log1p(p / complement), eta)  # The second is for where the odds were capped.
    arrived = maturity * p
    value, score, curvature = y * eta - maturity * softplus, y - arrived, arrived * complement
    rows, weight, fall = downweighted(p, complement, maturity)
    if len(rows):
        y, p, maturity = y[rows], p[rows], maturity[rows]
        gain = np.where(y, p / HIGH, (complement[rows] + p * (1 - maturity)) / (1 - HIGH * maturity))
        at_high = y * math.log(HIGH / (1 - HIGH)) + maturity * math.log(1 - HIGH)
        value[rows] = at_high + _strength(maturity) * np.log(gain)
        curvature[rows] = weight * (curvature[rows] + fall * score[rows])
        score[rows] *= weight
    return Rows(value, score, curvature)


@dataclass(frozen=True)
class Logistic:
    """The objective of ``adjusted_rows``. Without a delay model ``F`` is 1: the naive fit."""

    delay: Delay | None = None
    decay: Decay | None = None
    limits: Limits = UNLIMITED
    """Applied to the final sums, but not during the optimisation."""

    def maturity(self, block: Block, matrix: Matrix) -> Floats:
        return np.ones(len(block)) if self.delay is None else self.delay.maturity(matrix, block.age)

    def margins(self, block: Block, matrix: Matrix) -> tuple[Floats, Floats]:
        """For each term, the conversions observed, ``Σ y``, and the most that the model could explain, ``Σ F``."""
        weight = decayed_weight(block, self.decay)
        possible = matrix.transpose_times(weight * self.maturity(block, matrix))
        return matrix.transpose_times(weight * block.converted), possible

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        return self.rows_at(block, matrix.times(theta), self.maturity(block, matrix))

    def rows_at(self, block: Block, eta: Floats, maturity: Floats) -> Rows:
        rows = adjusted_rows(eta, block.converted, maturity)
        if self.decay is not None:
            decay = self.decay.at(block.elapsed)
            for part in (rows.value, rows.score, rows.curvature):
                part *= decay
        return rows
