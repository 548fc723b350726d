"""Approximate standard errors for a model that is too wide for its Hessian. docs/method.md gives the method.

The covariance has two levels, as the solver's preconditioner has. It is exact among the numbers, the common levels and
each column's pool of other levels. To that, each level inside a pool adds a variance of its own.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.estimator.delay.spread import SHARED_ERROR
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.cells import CellMatrix, group_rows
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.logistic import Logistic, decayed_weight, odds_parts
from convprob_spark.estimator.solvers.linalg import Cholesky
from convprob_spark.estimator.solvers.objective import L2Objective
from convprob_spark.estimator.solvers.passes import Request, Search

_MIN_ROWS, _NEGLIGIBLE = 20, 0.02
_ROUNDING = 1e-6
_NESTED = 0.5
"""From this overlap on, the log cannot tell one column's effects from another's."""


@dataclass(frozen=True)
class Nesting:
    """Corrects the variance for nested levels, whose sum is estimated as precisely as the rarer level is.

    So the commoner level adds variance, and gains information from a row, only as far as the rarer one is shrunk.
    """

    information: Floats
    """Each term's Fisher information, without the ridge."""
    learnt: Floats
    """``information / (information + ridge)`` for a term inside a pool, and 0 for any other."""
    overlap: Floats
    """``[c, d]``: how far two rows that share a rare level of column ``d`` also share their level of column ``c``."""

    def shares(self, codes: Integers) -> Floats:
        """For each row and level, the fraction that is not absorbed by the row's rarer, nested levels."""
        information, learnt, shares = self.information.take(codes), self.learnt.take(codes), np.ones(codes.shape)
        for c, d in zip(*np.nonzero(self.overlap), strict=True):
            # Ties between levels that have the same rows go by column order, whatever the rounding.
            is_rarer = information[d] < information[c] * (1 + _ROUNDING * np.sign(d - c))
            shares[c] *= 1 - self.overlap[c, d] * learnt[d] * is_rarer
        return shares


@dataclass(frozen=True)
class WideCovariance:
    pools: Integers
    """The pooled term that stands in for each term."""
    coarse: Floats
    """The covariance of the pooled terms."""
    own: Floats
    """Each term's variance around its pool, if the commoner terms were known, and from its own delay."""
    variances: Floats
    """The variance of each coefficient."""
    nesting: Nesting

    def quadratic(self, matrix: Matrix) -> Floats:
        """Each row's variance of ``x'β``."""
        own = self.own.take(matrix.codes) * self.nesting.shares(matrix.codes) ** 2
        return np.asarray(matrix.pooled(self.pools).quadratic(self.coarse) + own.sum(axis=0))


def wide_covariance(
    objective: L2Objective, beta: Floats, columns: list[slice], sample: Block, common: float
) -> Search[WideCovariance]:
    """Compute the approximate covariance in one pass, or in two if levels are nested.

    ``columns`` are the terms of each categorical column and interaction. ``common`` adds to the intercept's variance.
    """
    pools, likelihood, ridge = objective.layout.pools, objective.likelihood, objective.ridge(len(beta))
    assert pools is not None and isinstance(likelihood, Logistic)
    nbytes = 16 * (len(beta) + objective.layout.coarse.width**2)
    sums = partial(_information, likelihood, beta, pools)
    pooled_information, pooled_spread, information, spread = yield Request(sums, nbytes)

    penalty = ridge.matrix(pools)
    bread = Cholesky(pooled_information + penalty).inverse()
    coarse = bread @ (pooled_spread + penalty) @ bread
    coarse[0, 0] += common

    is_pooled = np.bincount(pools)[pools] > 1
    overlap = _overlap(sample.codes, is_pooled, information)
    nesting = Nesting(information, is_pooled * information / (information + ridge.diagonal), overlap)
    if overlap.any():
        information, spread = yield Request(partial(_information_left, likelihood, beta, nesting), 16 * len(beta))
    own = np.divide(
        spread + ridge.diagonal, (information + ridge.diagonal) ** 2, out=np.zeros(len(beta)), where=is_pooled
    )
    variances = np.diag(coarse)[pools] + own
    for c, terms in enumerate(columns):
        if max(overlap[c].max(), overlap[:, c].max()) > _NESTED:
            variances[terms] = np.maximum(variances[terms], 1 / ridge.diagonal[terms])
    return WideCovariance(pools, (coarse + coarse.T) / 2, own, variances, nesting)


def variance_from_delays(objective: L2Objective, beta: Floats, delay_ridges: Floats) -> Search[Floats]:
    """What each level's own delay adds to its variance: ``Σ c² v / (a + λ)²``, summed over the bands.

    ``delay_ridges`` has a row for each band that was fitted, which is 0 for a term that is not a level.
    """
    likelihood = objective.likelihood
    assert isinstance(likelihood, Logistic)
    sums = partial(_delay_sums, likelihood, beta, len(delay_ridges))
    information, sensitivity, delay_information = yield Request(sums, 8 * len(beta) + 2 * delay_ridges.nbytes)
    levels, variances = delay_ridges.all(axis=0), np.zeros(len(beta))
    ridges = delay_ridges[:, levels]
    v = 1 / (np.maximum(delay_information[:, levels], 0) + ridges)
    v += (SHARED_ERROR - 1) * ridges * v**2 * (len(ridges) > 1)
    precision = (information + objective.ridge(len(beta)).diagonal)[levels]
    variances[levels] = (sensitivity[:, levels] ** 2 * v).sum(axis=0) / precision**2
    return variances


def _delay_sums(likelihood: Logistic, beta: Floats, bands: int, block: Block, matrix: Matrix) -> tuple[Floats, ...]:
    """The levels' diagonals of ``A``, and for each of the first ``bands``, of ``C`` and the delay's information."""
    delay, seen = likelihood.delay, np.flatnonzero(block.converted)
    assert delay is not None
    p, complement = odds_parts(np.clip(matrix.times(beta), *likelihood.limits))
    maturity, expected = likelihood.maturity(block, matrix), decayed_weight(block, likelihood.decay) * p
    converters, their_terms = block.take(seen), matrix.take(seen)
    sensitivity, information = np.zeros((2, bands, len(beta)))
    for index, slopes in zip(range(bands), delay.maturity_slopes(matrix, block.age, maturity), strict=False):
        sensitivity[index] = slopes.matrix.transpose_times(expected[slopes.rows] * slopes.by_eta)
        curvature = delay.bands[index].family.rows(converters, their_terms, delay.bands[index].theta).curvature
        information[index] = their_terms.transpose_times(converters.weight * curvature)
    return matrix.transpose_times(expected * maturity * complement), sensitivity, information


def _row_weights(likelihood: Logistic, beta: Floats, block: Block, matrix: Matrix) -> tuple[Floats, Floats]:
    """Each row's weight in ``A`` and in ``B``."""
    p, complement = odds_parts(np.clip(matrix.times(beta), *likelihood.limits))
    arrived = p * likelihood.maturity(block, matrix)
    decay = 1.0 if likelihood.decay is None else likelihood.decay.at(block.elapsed)
    return block.weight * decay * arrived * complement, block.weight * decay**2 * arrived * (1 - arrived)


def _information(
    likelihood: Logistic, beta: Floats, pools: Integers, block: Block, matrix: Matrix
) -> tuple[Floats, ...]:
    """``A`` and ``B`` of the sandwich without the ridge: among the pooled terms, and then each term's diagonal."""
    matrix, pooled = CellMatrix.of(matrix), CellMatrix.of(matrix.pooled(pools))
    weights = _row_weights(likelihood, beta, block, matrix)
    return (*map(pooled.gram, weights), *map(matrix.transpose_times, weights))


def _information_left(likelihood: Logistic, beta: Floats, nesting: Nesting, block: Block, matrix: Matrix) -> Floats:
    """The levels' diagonals of ``A`` and ``B``, net of what their nested levels absorb."""
    matrix = CellMatrix.of(matrix)
    codes, weights = matrix.cells.codes, map(matrix.by_cell, _row_weights(likelihood, beta, block, matrix))
    shares = nesting.shares(codes)
    return np.array([np.bincount(codes.ravel(), (shares * weight).ravel(), len(beta)) for weight in weights])


def _overlap(codes: Integers, is_pooled: Mask, information: Floats) -> Floats:
    """Estimate ``Nesting.overlap`` from a sample: 0 for independent columns, and 1 if ``d`` is nested in ``c``."""
    codes, overlap = codes.astype(np.uint32), np.zeros((len(codes), len(codes)))
    counts = [np.bincount(column)[column] for column in codes]
    for d, inner in enumerate(codes):
        for c, outer in enumerate(codes):
            rows = np.flatnonzero(
                is_pooled[inner] & (counts[d] > 1) & (information[inner] <= information[outer] * (1 + _ROUNDING))
            )
            if c == d or len(rows) < _MIN_ROWS:
                continue
            pair = group_rows(codes[[d, c]])[0]
            shared = np.mean((np.bincount(pair)[pair[rows]] - 1) / (counts[d][rows] - 1))
            chance = counts[c][rows].mean() / len(outer)
            overlap[c, d] = (shared - chance) / max(1 - chance, 1e-9)
    return np.where(overlap > _NEGLIGIBLE, overlap, 0.0)
