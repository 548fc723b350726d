"""Giant orders: a few values so far above all the others that the fit must not learn from them.

Each value is divided by what is usual for its covariates. A giant's ratio is far above the largest ordinary ratios of
the same log, so a heavy tail or a dear product raises the limit. docs/money.md gives the rule.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from convprob_spark.arrays import Floats, Mask
from convprob_spark.durations import MICROS
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.solvers.objective import L2Objective, Layout, Rows
from convprob_spark.estimator.solvers.passes import Request, Search, run_on
from convprob_spark.events.columns.amounts import as_counted

MOST_GIANTS = 5
"""A judgement of what "a few" is. More large orders than this are a regular part of the business."""
_GAP = 10.0
"""A giant's ratio is this many times the largest regular one. Log-normal values with a spread of 1.5 then have a giant
in 3% of simulated logs of 7,000 conversions, and lose 0.2% of their total. With 5, that is 9% and 0.4%."""
_LEAST_RATIO = 50.0
"""No smaller ratio is a giant's. The largest of 38,000 real hotel bookings is 16 times their mean."""
_CONVERSIONS_PER_GIANT = 500
"""A small log has at most one giant in this many conversions: a fifth of a regular 1% of large deals."""
_EXTREME_RATIO = 300.0
"""Above this ratio, a small log may have ``MOST_GIANTS`` too. A judgement: thrice a large deal's ratio of 100."""
_RIDGE = 1.0
"""In conversions. A level's only order then explains half of its own logarithm, and cannot hide a giant."""
_CHEAP_SHARE = 0.1
"""No usual value is below this quantile of the sales, so a sale among zeros is no giant. A judgement: the median would
hide the giants of every cheap campaign."""


@dataclass(frozen=True)
class GiantLimit:
    """A value is a giant if its size is above both ``ratio`` times its mean and ``amount``."""

    ratio: float
    amount: float

    @classmethod
    def above(cls, largest: float) -> "GiantLimit":
        """The limit for a model that records only the largest value that it saw."""
        return cls(_LEAST_RATIO, _GAP * largest)

    def is_exceeded(self, amounts: Floats, mean: Floats) -> Mask:
        return np.abs(amounts) > np.maximum(self.ratio * mean, self.amount)


@dataclass(frozen=True, order=True)
class Order:
    ratio: float
    """The size of its value over the usual one."""
    value: float
    """Negative for a refund. In a table of cohorts, the row's total."""
    age: float
    """The seconds from the conversion to the as-of."""
    count: float
    """How many such orders the row stands for, and at least 1."""


@dataclass(frozen=True)
class _Extremes:
    """The sales and the refunds with the largest ratios, largest first. Addition keeps enough to set the limit."""

    sales: list[Order]
    refunds: list[Order]

    def __add__(self, other: "_Extremes") -> "_Extremes":
        both = self.sales + other.sales, self.refunds + other.refunds
        return _Extremes(*(sorted(orders, reverse=True)[: MOST_GIANTS + 1] for orders in both))

    def after(self, few: float) -> float:
        """The largest ratio that is left without ``few`` sales and ``few`` refunds."""
        sale, refund = (
            _largest_after(few, np.array([one.ratio for one in orders]), np.array([one.count for one in orders]))
            for orders in (self.sales, self.refunds)
        )
        return max(sale, refund) if sale else np.inf


def _largest_after(few: float, values: Floats, counts: Floats) -> float:
    """The largest value without the ``few`` largest, where each is repeated ``counts`` times. 0 if none is left."""
    order = np.argsort(-values)
    return float(values[order][np.cumsum(counts[order]) > few].max(initial=0))


class _LeastSquares:
    """The row objective ``-(log y - η)² / 2``."""

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        assert block.amounts is not None
        residual = np.log(block.amounts) - matrix.times(theta)
        return Rows(-(residual**2) / 2, residual, np.ones(len(block)))


def _capped_mean(coefficients: Floats, largest: float, matrix: Matrix, delay: Floats) -> Floats:
    return np.exp(np.minimum(matrix.times(coefficients), np.log(largest)))


@dataclass(frozen=True)
class GiantScreen:
    """Finds giants by each value's ratio to its usual value, which is ``mean`` and at least ``least``."""

    mean: Callable[[Matrix, Floats], Floats]
    """A function of the conversions' terms and delays."""
    least: float
    conversions: float
    rows: int
    """The number of rows that hold the log's conversions."""
    is_averaged: bool

    @classmethod
    def fit(cls, sample: Block, layout: Layout, conversions: float, rows: int, is_averaged: bool) -> "GiantScreen":
        """Take the means from a regression of the sample's logarithms, which a giant hardly moves."""
        assert sample.amounts is not None
        paying = layout.coarse_block(sample.take(sample.converted & (sample.amounts > 0) & (sample.weight > 0)))
        amounts, weight, matrix = paying.amounts, paying.weight, paying.matrix()
        assert amounts is not None
        if len(paying) <= MOST_GIANTS:  # Too few to judge. An infinite usual value makes every ratio 0.
            return cls(partial(_capped_mean, np.zeros(layout.width), 1.0), np.inf, conversions, rows, is_averaged)
        ones = np.ones(len(paying))
        largest = _GAP * _largest_after(MOST_GIANTS, amounts, ones)
        objective = L2Objective(_LeastSquares(), layout.coarse, _RIDGE, centred=True)
        capped = replace(paying, amounts=np.minimum(amounts, largest))
        point = run_on(capped, matrix, objective.evaluate(np.zeros(layout.coarse.width)))
        coefficients = point.factor.solve(point.gradient)
        # Duan's smearing estimate turns the geometric mean into an arithmetic one.
        ratios = amounts / np.exp(matrix.times(coefficients))
        ratios = np.minimum(ratios, _largest_after(MOST_GIANTS, ratios, ones))
        coefficients[0] += np.log(weight @ ratios / (sample.weight @ sample.converted))
        least = _largest_after((1 - _CHEAP_SHARE) * weight.sum(), amounts, weight)
        return cls(partial(_capped_mean, layout.refine(coefficients), largest), least, conversions, rows, is_averaged)

    def search(self) -> Search[tuple[float, tuple[Order, ...]]]:
        """Return the ratio above which a value is a giant, and the giants. Its one pass can be shared with the fit."""
        extremes: _Extremes = yield Request(self._extremes, 1024)
        few = min(max(self.conversions, self.rows) / _CONVERSIONS_PER_GIANT, MOST_GIANTS)
        # A cohort's mean dilutes a giant by the cohort's conversions.
        dilution = max(self.conversions / self.rows, 1) if self.is_averaged else 1
        limit = min(
            max(_GAP * extremes.after(few), _LEAST_RATIO / dilution),
            max(_GAP * extremes.after(MOST_GIANTS), _EXTREME_RATIO / dilution),
        )
        return limit, tuple(order for order in extremes.sales + extremes.refunds if order.ratio > limit)

    def limit(self) -> Search[GiantLimit | None]:
        """Return the limit for values that come later, or None if there are too few values to set one."""
        ratio, _ = yield from self.search()
        return GiantLimit(ratio, ratio * self.least) if ratio < np.inf else None

    def without_giants(self, limit: float, block: Block) -> Block:
        """Mark the giants as not converted, which hides them from the fit of the value."""
        return replace(block, delay=np.where(np.abs(self._ratios(block, block.matrix())) > limit, np.nan, block.delay))

    def _ratios(self, block: Block, matrix: Matrix) -> Floats:
        assert block.amounts is not None
        usual = np.maximum(self.mean(matrix, block.delay), self.least)
        return np.where(block.converted & (block.weight > 0), as_counted(block.amounts) / usual, 0.0)

    def _extremes(self, block: Block, matrix: Matrix) -> _Extremes:
        ratios, amounts, weight = self._ratios(block, matrix), block.amounts, block.weight
        assert amounts is not None

        def order(row: int) -> Order:
            size, count = (weight[row], 1) if self.is_averaged else (1, max(weight[row], 1))
            age = block.elapsed[row] / MICROS - block.delay[row]
            return Order(*map(float, (abs(ratios[row]), amounts[row] * size, age, count)))

        ranked = np.argsort(-ratios)
        sales = [order(row) for row in ranked[: MOST_GIANTS + 1] if ratios[row] > 0]
        return _Extremes(sales, [order(row) for row in ranked[::-1][: MOST_GIANTS + 1] if ratios[row] < 0])
