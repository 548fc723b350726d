"""The fitted rates of repeat orders and of refunds, and the size of a repeat order."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.orders.curve import Curve

_REACH = np.log(100)
"""No click's factor is further than this from the intercept's, on the log scale, however extreme its numbers are."""
MOST_REFUNDED = 0.999
LARGE_FIRST_ORDER = 4.0
"""A first order of more than this many times the usual value says no more about how often its buyer returns."""


@dataclass(frozen=True)
class Regression:
    """A factor ``exp(x'γ)`` for each click."""

    coefficients: Floats
    unit: float
    """The variance of a buyer's total over its mean. Amounts that add up to this are as telling as one count."""

    def factor(self, eta: Floats) -> Floats:
        middle = self.coefficients[0]
        return np.asarray(np.exp(np.clip(eta, middle - _REACH, middle + _REACH)))


@dataclass(frozen=True)
class Rate(Regression):
    """By ``t`` seconds after an anchor of size 1, its events are expected to add up to ``factor * curve.by(t)``."""

    curve: Curve
    drift: float
    """The relative variance of the rate from one calendar period to the next, beyond chance."""


@dataclass(frozen=True)
class FirstOrder:
    """What the size of a buyer's first order says before any other has come. Those who spend more come back more."""

    slope: float
    middle: float
    """The factor on a buyer's rate rises by ``slope`` as the capped size goes from ``middle`` to twice that."""
    mean: float
    """The mean size, with each buyer weighted by that factor."""

    def rate_factor(self, size: Floats) -> Floats:
        return 1 + self.slope * (np.minimum(size, LARGE_FIRST_ORDER) / self.middle - 1)


@dataclass(frozen=True)
class Repeats:
    rate: Rate
    frailty: float
    """The relative variance of the rate among buyers with the same covariates."""
    size: Regression
    """A repeat order's value over the value model's mean for the first order."""
    first: FirstOrder
    between: float
    within: float
    """These two divide the relative variance of an order's value into that between buyers and that within one."""

    def trust(self, orders: Floats | float) -> Floats:
        """The weight of a buyer's own mean size, after this many orders."""
        return np.asarray(orders * self.between / (orders * self.between + self.within))


@dataclass(frozen=True)
class Refunds:
    rate: Rate
    """Its amounts are shares of the order's value."""
    fraction: float
    """The share of its order that a refund takes, weighted by value. It is 1 if all refunds are whole."""

    def factor(self, eta: Floats) -> Floats:
        return np.minimum(self.rate.factor(eta), MOST_REFUNDED / self.rate.curve.totals[-1])


@dataclass(frozen=True)
class OrderModel:
    """Each part is None if the log showed none of its kind."""

    repeats: Repeats | None
    refunds: Refunds | None
    repeat_orders: float
    repeat_value: float
    refunded: float
    """These three are the totals that the fit saw."""

    @property
    def regressions(self) -> list[Regression]:
        """Those of the repeat rate, the repeat size and the refund rate, as far as the model has them."""
        of_repeats = [] if self.repeats is None else [self.repeats.rate, self.repeats.size]
        return [*of_repeats, *([] if self.refunds is None else [self.refunds.rate])]


class NetWorth:
    """What a first order grows or shrinks to within the window, as a multiple of its own mean value."""

    _POINTS = 200

    def __init__(self, model: OrderModel, remaining: Floats) -> None:
        """``remaining`` has the seconds of the window that are left after a first order, for each band of its delay."""
        self._model, zeros = model, np.zeros((len(remaining), 1))
        self._refunded = zeros if model.refunds is None else model.refunds.rate.curve.by(remaining[:, None])
        self._repeated = self._both = zeros
        if model.repeats is not None:
            waits = remaining[:, None] * np.linspace(0, 1, self._POINTS + 1) ** 2
            repeated = model.repeats.rate.curve.by(waits)
            self._repeated = repeated[:, -1:]
            if model.refunds is not None:
                left = remaining[:, None] - np.column_stack([waits[:, 0], (waits[:, 1:] + waits[:, :-1]) / 2])
                both = np.diff(repeated, axis=1, prepend=0) * model.refunds.rate.curve.by(left)
                self._both = both.sum(axis=1, keepdims=True)

    def of_etas(self, etas: Floats) -> Floats:
        """Return the multiple for each band and row, given the linear predictors of ``OrderModel.regressions``."""
        repeats, refunds = self._model.repeats, self._model.refunds
        again = 0.0 if repeats is None else repeats.rate.factor(etas[0]) * repeats.size.factor(etas[1])
        back = 0.0 if refunds is None else refunds.factor(etas[-1])
        return np.asarray(1 - back * self._refunded + again * (self._repeated - back * self._both))
