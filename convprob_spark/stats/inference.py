"""The closing pass: expected conversions, and the sandwich covariance."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats
from convprob_spark.design.block import Block
from convprob_spark.design.matrix import Matrix
from convprob_spark.engine import Blocks
from convprob_spark.stats.delay.model import Delay
from convprob_spark.stats.linalg import Cholesky
from convprob_spark.stats.logistic import Logistic, odds_parts, pending
from convprob_spark.stats.objective import Layout
from convprob_spark.stats.passes import ask


@dataclass(frozen=True)
class Closing(Additive):
    predicted: float
    """``Σ p``."""
    pending: float
    """``Σ p_pending`` over the clicks that have not converted."""
    information: Floats | None = None
    """``A = Σ F p (1 - p) x x'``."""
    excess: Floats | None = None
    """``B - A = Σ p² F (1 - F) x x'``, to which mature clicks add nothing."""
    sensitivity: Floats | None = None
    """``C = Σ p x (∂F/∂φ)'``."""


def close(clicks: Blocks[Block], beta: Floats, delay: Delay | None, layout: Layout) -> Closing:
    exact = layout.pools is None
    return ask(clicks, partial(_closing_sums, beta, delay, exact), 24 * layout.width**2 if exact else 0)


def _closing_sums(beta: Floats, delay: Delay | None, exact: bool, block: Block, matrix: Matrix) -> Closing:
    weight = block.weight
    p, complement = odds_parts(matrix.times(beta))
    maturity = Logistic(delay).maturity(block, matrix)
    predicted = float(weight @ p)
    information = matrix.gram(weight * maturity * p * complement) if exact else None
    if delay is None:
        return Closing(predicted, 0.0, information)

    waiting = ~block.converted & (block.age < delay.family.window)
    still_to_come = float(weight @ (pending(p, maturity) * waiting))
    if not exact:
        return Closing(predicted, still_to_come)

    young = np.flatnonzero(maturity < 1)
    matrix, expected = matrix.take(young), (weight * p)[young]
    excess = matrix.gram(expected * (p * maturity * (1 - maturity))[young])
    by_eta, by_extra = delay.maturity_slopes(matrix, block.age[young])
    sensitivity = np.hstack([matrix.gram(expected * by_eta), matrix.transpose_times(expected, by_extra)])
    return Closing(predicted, still_to_come, information, excess, sensitivity)


def sandwich(closing: Closing, ridge: Floats, delay_covariance: Floats | None) -> Floats | None:
    """``A⁻¹ (B + Λ + C V C') A⁻¹`` with ``Λ`` in ``A``, or None for a wide model."""
    if closing.information is None:
        return None
    bread = Cholesky(closing.information + np.diag(ridge)).inverse()
    if closing.excess is None or closing.sensitivity is None or delay_covariance is None:
        return bread
    added = bread @ (closing.excess + closing.sensitivity @ delay_covariance @ closing.sensitivity.T) @ bread
    return bread + (added + added.T) / 2
