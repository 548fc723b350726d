"""What a nowcast adds up over clicks.

Some clicks are summed up in one row of numbers, which add across batches: the ``Total``s; the gradient of their pending
conversions in the probability's coefficients and in the delay's parameters; and how their conversions have developed.
Rows are held sparse, since a small group meets few of the terms.
"""

from enum import IntEnum

import numpy as np
import pyarrow as pa
from scipy import sparse

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.design.block import observe
from convprob_spark.design.matrix import Matrix
from convprob_spark.design.raw import followed_by, screen
from convprob_spark.durations import MICROS
from convprob_spark.model.fitted import FittedModel
from convprob_spark.stats.credibility import EDGES
from convprob_spark.stats.in_play import pending_in_play
from convprob_spark.stats.logistic import odds_parts, pending
from convprob_spark.stats.misses import HISTORY

DEVELOPMENT = 1 + 2 * len(EDGES)
"""The number of sums at the end of a row: the clicks' ages, and a row of each half of a ``Triangle``."""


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
    TAIL = 8
    """Roughly, the pending conversions that will take longer than the model's log was old."""


def sums_width(model: FittedModel, with_gradient: bool) -> int:
    gradient = sum(model.cross_covariance.shape) if with_gradient and model.cross_covariance is not None else 0
    return len(Total) + gradient + DEVELOPMENT


def batch_sums(
    model: FittedModel, batch: pa.RecordBatch, as_of: int, group: Integers, groups: int, with_gradient: bool
) -> sparse.csr_matrix:
    """A row for each group of an event batch (see ``design.raw``). Rows that cannot be used are counted apart."""
    whole, keep, faulty = screen(batch, model.covariates.columns, as_of)
    block = whole if keep.all() else whole.take(keep)
    age, delay = observe(block.click, block.delay, as_of, model.metadata.window)
    weight = np.ones(len(age)) if block.weight is None else block.weight
    matrix = model.covariates.matrix(block.covariates)
    followed = followed_by(as_of, block.click, block.followed)
    sums = group_sums(model, matrix, age, ~np.isnan(delay), weight, group[keep], groups, with_gradient, followed)
    windows = (as_of - block.click) / (model.metadata.window * MICROS)
    columns = (weight * values for values in (windows, *_development(model, matrix, age, delay, windows < HISTORY)))
    development = np.column_stack([np.bincount(group[keep], column, groups) for column in columns])
    sums = sparse.hstack([sums, sparse.csr_matrix(development)], format="csr")
    aside = np.concatenate([group[:0], *(group[rows] for rows in faulty.values())])
    places = aside, np.full(len(aside), Total.SET_ASIDE)
    return sums + sparse.csr_matrix((np.ones(len(aside)), places), sums.shape)


def _development(model: FittedModel, matrix: Matrix, age: Floats, delay: Floats, counted: Mask) -> list[Floats]:
    """For each interval of delay, whether each click converted in it; and then, for each, the chance that it would."""
    assert model.delay is not None
    p, curves = odds_parts(model.log_odds(matrix))[0], model.delay.curves(matrix)
    so_far, before, at_risk = p * model.delay.maturity(matrix, age), np.zeros(len(p)), counted
    observed, expected = [], []
    for edge in EDGES * model.metadata.window:
        by_then = np.minimum(p * curves(edge), so_far)
        observed.append(at_risk & (delay <= edge))
        expected.append(at_risk * (by_then - before) / np.maximum(1 - before, 1e-12))
        before, at_risk = by_then, at_risk & ~observed[-1]
    return [*observed, *expected]


def group_sums(
    model: FittedModel,
    matrix: Matrix,
    age: Floats,
    converted: Mask,
    weight: Floats,
    group: Integers,
    groups: int,
    with_gradient: bool,
    followed: Mask | None = None,
) -> sparse.csr_matrix:
    """The totals and the gradient of each group. ``group`` numbers each click's, from 0."""
    assert model.delay is not None
    p, complement = odds_parts(model.log_odds(matrix))
    young = age < model.metadata.window
    maturity = np.where(young, model.delay.maturity(matrix, age), 1.0)
    waiting = young & ~converted
    marginal = pending(p, maturity) * waiting
    q = pending_in_play(marginal, followed, model.in_play, matrix, age)
    none = np.zeros(len(p))
    unseen = none if (tail := model.metadata.tail) is None else waiting * p * tail.ahead(age, model.metadata.window)
    waiting = waiting if followed is None else waiting & ~followed
    by_click = np.ones(len(p)), converted, p, p * maturity, waiting, q, q * (1 - q), none, unseen
    parts = [sparse.csr_matrix(np.column_stack([np.bincount(group, weight * term, groups) for term in by_click]))]
    if with_gradient:
        rows = np.flatnonzero(q > 0)
        # A click in play stands for the followed ones too, and so has their share of the gradient.
        matrix, group, weight = matrix.take(rows), group[rows], weight[rows] * (q[rows] / marginal[rows])
        p, complement, maturity, q = p[rows], complement[rows], maturity[rows], marginal[rows]
        by_maturity = -weight * (1 - q) * p / (complement + p * (1 - maturity))  # ∂q/∂F = -p (1 - p) / (1 - pF)².

        def summing(factor: Floats, some: Integers) -> sparse.csr_matrix:
            return sparse.csr_matrix((factor, (group[some], some)), (groups, len(rows)))

        x = _sparse_rows(matrix)
        parts.append(summing(weight * q * (1 - q), np.arange(len(rows))) @ x)
        for slopes in model.delay.maturity_slopes(matrix, age[rows], maturity):
            some = slopes.rows
            parts.append(summing(by_maturity[some] * slopes.by_eta, some) @ x)
            parts.append(sparse.csr_matrix(summing(by_maturity[some], some)[:, some] @ slopes.by_extra.T))
    return sparse.hstack(parts, format="csr")


def _sparse_rows(matrix: Matrix) -> sparse.csr_matrix:
    dense, rows = matrix.dense.shape
    terms = np.vstack([np.broadcast_to(np.arange(dense)[:, None], (dense, rows)), matrix.codes])
    values = np.vstack([matrix.dense, matrix.codes != 0])  # Code 0 is the reference level, which has no term.
    return sparse.csr_matrix(
        (values.T.ravel(), terms.T.ravel(), np.arange(rows + 1) * len(terms)), (rows, matrix.width)
    )
