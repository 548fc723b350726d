"""The final conversions of groups of clicks. docs/nowcast.md gives the method.

A group is summed up in one row of numbers, which add across batches: the ``Total``s, and then the gradient of its
pending conversions in the probability's coefficients and in the delay's parameters. Rows are held sparse, since a
small group meets few of the terms.
"""

from enum import IntEnum

import numpy as np
import pyarrow as pa
from scipy import sparse
from scipy.special import gammaincinv

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.design.block import observe
from convprob_spark.design.matrix import Matrix
from convprob_spark.design.raw import screen
from convprob_spark.model.fitted import FittedModel
from convprob_spark.stats.logistic import odds_parts, pending

BOUNDS = ("expected_lower", "expected_upper", "rate_lower", "rate_upper")
COLUMNS = (
    *("clicks", "conversions", "pending"),
    *("expected_conversions", *BOUNDS[:2], "expected_rate", *BOUNDS[2:]),
    *("maturity", "set_aside"),
)
_DENSE_ENTRIES = 4_000_000


class Total(IntEnum):
    """Weighted sums over a group's clicks, with ``q`` for ``p_pending``."""

    CLICKS = 0
    CONVERSIONS = 1
    PREDICTED = 2
    """``Σ p``."""
    ARRIVED = 3
    """``Σ p F``."""
    WAITING = 4
    """The clicks that may still convert."""
    PENDING = 5
    """``Σ q``."""
    CHANCE = 6
    """``Σ q (1 - q)``."""
    SET_ASIDE = 7
    """Rows, without weights."""


def sums_width(model: FittedModel) -> int:
    """Without the covariances there is no use for a gradient."""
    delay = model.delay_covariance
    return len(Total) + (0 if delay is None else len(model.coefficients) + len(delay))


def batch_sums(
    model: FittedModel, batch: pa.RecordBatch, as_of: int, group: Integers, groups: int, with_gradient: bool
) -> sparse.csr_matrix:
    """``group_sums`` of an event batch (see ``design.raw``), with the rows that cannot be used counted apart."""
    whole, keep, faulty = screen(batch, model.covariates.columns, as_of)
    block = whole if keep.all() else whole.take(keep)
    age, delay = observe(block.click, block.delay, as_of, model.metadata.window)
    weight = np.ones(len(age)) if block.weight is None else block.weight
    matrix = model.covariates.matrix(block.covariates)
    sums = group_sums(model, matrix, age, ~np.isnan(delay), weight, group[keep], groups, with_gradient)
    aside = np.concatenate([group[:0], *(group[rows] for rows in faulty.values())])
    places = aside, np.full(len(aside), Total.SET_ASIDE)
    return sums + sparse.csr_matrix((np.ones(len(aside)), places), sums.shape)


def group_sums(
    model: FittedModel,
    matrix: Matrix,
    age: Floats,
    converted: Mask,
    weight: Floats,
    group: Integers,
    groups: int,
    with_gradient: bool,
) -> sparse.csr_matrix:
    """A row for each group. ``group`` numbers each click's, from 0."""
    assert model.delay is not None
    p, complement = odds_parts(matrix.times(model.coefficients))
    young = age < model.metadata.window
    maturity = np.where(young, model.delay.maturity(matrix, age), 1.0)
    waiting = young & ~converted
    q = pending(p, maturity) * waiting
    by_click = np.ones(len(p)), converted, p, p * maturity, waiting, q, q * (1 - q), np.zeros(len(p))
    parts = [sparse.csr_matrix(np.column_stack([np.bincount(group, weight * term, groups) for term in by_click]))]
    if with_gradient:
        rows = np.flatnonzero(q > 0)
        matrix, group, weight = matrix.take(rows), group[rows], weight[rows]
        p, complement, maturity, q = p[rows], complement[rows], maturity[rows], q[rows]
        by_eta, by_extra = model.delay.maturity_slopes(matrix, age[rows])
        by_maturity = -weight * (1 - q) * p / (complement + p * (1 - maturity))  # ∂q/∂F = -p (1 - p) / (1 - pF)².

        def summing(factor: Floats) -> sparse.csr_matrix:
            return sparse.csr_matrix((factor, (group, np.arange(len(rows)))), (groups, len(rows)))

        x = _sparse_rows(matrix)
        parts += [summing(weight * q * (1 - q)) @ x, summing(by_maturity * by_eta) @ x]
        parts.append(sparse.csr_matrix(summing(by_maturity) @ by_extra.T))
    return sparse.hstack(parts, format="csr")


def _sparse_rows(matrix: Matrix) -> sparse.csr_matrix:
    dense, rows = matrix.dense.shape
    terms = np.vstack([np.broadcast_to(np.arange(dense)[:, None], (dense, rows)), matrix.codes])
    values = np.vstack([matrix.dense, matrix.codes != 0])  # Code 0 is the reference level, which has no term.
    return sparse.csr_matrix(
        (values.T.ravel(), terms.T.ravel(), np.arange(rows + 1) * len(terms)), (rows, matrix.width)
    )


def conclude(model: FittedModel, sums: sparse.csr_matrix) -> dict[str, Floats]:
    """``COLUMNS`` for each group, NaN where there is no answer."""
    total = sums[:, : len(Total)].toarray().T
    clicks, seen, mean = total[Total.CLICKS], total[Total.CONVERSIONS], total[Total.PENDING]
    variance = total[Total.CHANCE] + fit_variance(model, sums[:, len(Total) :])
    counts = [seen + late for late in (mean, *pending_bounds(mean, variance, total[Total.WAITING]))]
    with np.errstate(invalid="ignore"):
        shares = [*(count / clicks for count in counts), total[Total.ARRIVED] / total[Total.PREDICTED]]
    return dict(zip(COLUMNS, (clicks, seen, mean, *counts, *shares, total[Total.SET_ASIDE]), strict=True))


def fit_variance(model: FittedModel, gradients: sparse.csr_matrix) -> Floats:
    """``g'Σg`` for each row ``g``, where ``Σ`` is the joint covariance of the two fits. NaN without one."""
    variance = np.full(gradients.shape[0], np.nan)
    if model.delay_covariance is None:
        return variance
    width, step = len(model.coefficients), max(_DENSE_ENTRIES // gradients.shape[1], 1)
    for start in range(0, len(variance), step):
        own, delay = gradients[start : start + step, :width], gradients[start : start + step, width:]
        through_delay = 2 * (own @ model.cross_covariance) + delay @ model.delay_covariance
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
