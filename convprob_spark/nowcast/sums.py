"""What a nowcast adds up over clicks.

Some clicks are summed up in one row of numbers, which add across batches: the ``Total``s; the gradient of their pending
conversions in the probability's coefficients and in the delay's parameters; how their conversions have developed;
and, if they are wanted, the ``money_sums``. Rows are held sparse, since a small group meets few of the terms.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pyarrow as pa
from scipy import sparse

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.durations import MICROS
from convprob_spark.estimator.design.block import observe
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.events.blocks.raw import followed_by, screen
from convprob_spark.events.columns.amounts import COST
from convprob_spark.events.columns.values import numbers
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.outlook import Outlook
from convprob_spark.nowcast.credibility import EDGES
from convprob_spark.nowcast.misses import HISTORY
from convprob_spark.nowcast.money_sums import Money, cost_sums, value_sums

DEVELOPMENT = 1 + 2 * len(EDGES)
"""The number of sums that follow the gradient: the clicks' ages, and a row of each half of a ``Triangle``."""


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


@dataclass(frozen=True)
class SumsSpec:
    """What to add up."""

    with_gradient: bool = True
    with_money: bool = False
    horizon: float | None = None
    """Conversions that take longer than this many seconds do not count."""
    is_cost_per_click: bool = True
    """Whether a row's cost is multiplied by its weight."""

    def width(self, model: FittedModel) -> int:
        cross = model.cross_covariance
        gradient = sum(cross.shape) if self.with_gradient and cross is not None else 0
        return len(Total) + gradient + DEVELOPMENT + self.with_money * Money.WIDTH


def batch_sums(
    model: FittedModel, batch: pa.RecordBatch, as_of: int, group: Integers, groups: int, spec: SumsSpec
) -> sparse.csr_matrix:
    """A row for each group of an event batch. Rows that cannot be used are counted apart."""
    whole, keep, faulty = screen(batch, model.covariates.columns, as_of)
    block, own = whole if keep.all() else whole.take(keep), group[keep]
    age, delay = observe(block.click, block.delay, as_of, spec.horizon or model.metadata.window)
    weight, converted = np.ones(len(age)) if block.weight is None else block.weight, ~np.isnan(delay)
    followed = followed_by(as_of, block.click, block.followed)
    outlook = Outlook.of(model, model.covariates.matrix(block.covariates), age, converted, followed, spec.horizon)
    windows = (as_of - block.click) / (model.metadata.window * MICROS)
    columns = (weight * values for values in (windows, *_development(model, outlook, delay, windows < HISTORY)))
    parts = [
        group_sums(model, outlook, converted, weight, own, groups, spec.with_gradient),
        sparse.csr_matrix(np.column_stack([np.bincount(own, column, groups) for column in columns])),
    ]
    aside = np.logical_or.reduce([np.zeros(len(group), bool), *faulty.values()])
    if spec.with_money:
        money = np.zeros((groups, Money.WIDTH))
        if block.amounts is not None:
            money += value_sums(model, outlook, delay, block.amounts, weight, windows < HISTORY, own, groups)
        if COST in batch.schema.names and spec.is_cost_per_click:
            money += cost_sums(numbers(batch[COST])[keep], weight, own, groups)
        elif COST in batch.schema.names:  # A cohort has its cost in one row, which may have no clicks.
            paid = ~aside & (whole.click <= as_of) & np.asarray(batch[COST].is_valid())
            money += cost_sums(numbers(batch[COST])[paid], 1.0, group[paid], groups)
        parts.append(sparse.csr_matrix(money))
    sums, places = sparse.hstack(parts, format="csr"), (group[aside], np.full(aside.sum(), Total.SET_ASIDE))
    return sums + sparse.csr_matrix((np.ones(aside.sum()), places), sums.shape)


def _development(model: FittedModel, outlook: Outlook, delay: Floats, counted: Mask) -> list[Floats]:
    """For each interval of delay, whether each click converted in it; and then, for each, the chance that it would."""
    assert model.delay is not None
    p, curves = outlook.p, model.delay.curves(outlook.matrix)
    so_far, before, at_risk = p * outlook.maturity, np.zeros(len(p)), counted
    observed, expected = [], []
    for edge in EDGES * model.metadata.window:
        by_then = np.minimum(p * curves(edge), so_far)
        observed.append(at_risk & (delay <= edge))
        expected.append(at_risk * (by_then - before) / np.maximum(1 - before, 1e-12))
        before, at_risk = by_then, at_risk & ~observed[-1]
    return [*observed, *expected]


def group_sums(
    model: FittedModel,
    outlook: Outlook,
    converted: Mask,
    weight: Floats,
    group: Integers,
    groups: int,
    with_gradient: bool,
) -> sparse.csr_matrix:
    """The totals and the gradient of each group. ``group`` numbers each click's, from 0."""
    p, q, window = outlook.p, outlook.q, model.metadata.window
    none = unseen = np.zeros(len(p))
    if (tail := model.metadata.tail) is not None:
        unseen = ~converted * p * (tail.ahead(outlook.age, window) - tail.ahead(np.array(outlook.horizon), window))
    by_click = 1.0, converted, p * outlook.final, p * outlook.maturity, outlook.waiting, q, q * (1 - q), none, unseen
    totals = sparse.csr_matrix(np.column_stack([np.bincount(group, weight * term, groups) for term in by_click]))
    if not with_gradient:
        return totals
    return sparse.hstack([totals, _gradient(model, outlook, weight, group, groups)], format="csr")


def _gradient(model: FittedModel, outlook: Outlook, weight: Floats, group: Integers, groups: int) -> sparse.csr_matrix:
    """Of each group's ``Σ q``, where ``q = p (G - F) / (1 - pF)`` and ``G`` is the maturity at the horizon."""
    delay, rows = model.delay, np.flatnonzero(outlook.q > 0)
    assert delay is not None
    matrix, group = outlook.matrix.take(rows), group[rows]
    p, complement, maturity, q = (
        each[rows] for each in (outlook.p, outlook.complement, outlook.maturity, outlook.marginal)
    )
    # A click in play stands for the followed ones too, and so has their share of the gradient.
    factor = weight[rows] * (outlook.q[rows] / q) / (complement + p * (1 - maturity))
    x = _sparse_rows(matrix)

    def summing(factors: Floats, some: Integers) -> sparse.csr_matrix:
        return sparse.csr_matrix((factors, (group[some], some)), (groups, len(rows)))

    def through(age: Floats, at_age: Floats, slope: Floats) -> sparse.csr_matrix:
        parts = []
        for slopes in delay.maturity_slopes(matrix, age, at_age):
            some = slopes.rows
            parts.append(summing(slope[some] * slopes.by_eta, some) @ x)
            parts.append(sparse.csr_matrix(summing(slope[some], some)[:, some] @ slopes.by_extra.T))
        return sparse.hstack(parts, format="csr")

    by_delay = through(outlook.age[rows], maturity, -factor * p * (1 - q))
    if outlook.horizon < model.metadata.window:
        by_delay += through(np.full(len(rows), outlook.horizon), outlook.final[rows], factor * p)
    return sparse.hstack([summing(factor * q * complement, np.arange(len(rows))) @ x, by_delay], format="csr")


def _sparse_rows(matrix: Matrix) -> sparse.csr_matrix:
    dense, rows = matrix.dense.shape
    terms = np.vstack([np.broadcast_to(np.arange(dense)[:, None], (dense, rows)), matrix.codes])
    values = np.vstack([matrix.dense, matrix.codes != 0])  # Code 0 is the reference level, which has no term.
    return sparse.csr_matrix(
        (values.T.ravel(), terms.T.ravel(), np.arange(rows + 1) * len(terms)), (rows, matrix.width)
    )
