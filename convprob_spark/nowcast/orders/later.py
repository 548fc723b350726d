"""The repeat orders and refunds that each row of the triangle will still get, lag by lag.

Some are due from the orders that have been seen. The others follow orders that are pending themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.likelihoods.value import TERM_SPREAD, ValueModel
from convprob_spark.estimator.orders.curve import Curve
from convprob_spark.estimator.orders.model import MOST_REFUNDED, OrderModel
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.orders.levels import Evidence, LevelPrior
from convprob_spark.nowcast.orders.sums import RATE, REFUND, SIZE
from convprob_spark.nowcast.triangle import Sparse, Triangle, ratio, totals

_WEEKS = 8
"""The weekdays are learnt from this many of the latest weeks."""


@dataclass(frozen=True)
class OrderFactors:
    """What the whole log says about the three levels."""

    model: OrderModel
    level: Floats
    """By level, segment and age."""
    variance: Floats
    """The relative variance of ``level``: first the part that the segments share, and then all of it."""
    weekdays: Floats
    """How the arrivals of repeat orders, and then of refunds, vary from Monday to Sunday."""
    series_prior: LevelPrior | None = None
    """None if the series do not differ within a segment."""

    @classmethod
    def of(cls, model: OrderModel, segments: Triangle) -> "OrderFactors":
        """``segments`` is as in ``Factors.of``. Each segment is compared with what all of them have shown."""
        level, variances = np.ones((3, len(segments))), [np.zeros((3, len(segments)))]
        for series in [np.zeros_like(segments.series), segments.series][: 1 + bool(segments.series.any())]:
            evidence = Evidence.of(segments, series, level)
            own, own_variance = evidence.levels(LevelPrior.of(evidence.log_likelihood()))
            level = level * own
            variances.append(_variance(variances[-1], own_variance, evidence))
        shape, sums = (3, -1, segments.calendar.ages + 1), segments.order_sums
        return cls(
            model,
            level.reshape(shape),
            np.array([variances[1], variances[-1]]).reshape(2, *shape),
            np.array([_weekdays(segments, each) for each in (sums.repeats, sums.refunded)]),
        )

    def evidence(self, triangle: Triangle) -> Evidence:
        """Of each series, against what its segments have shown."""
        return Evidence.of(triangle, triangle.series, self.level[:, triangle.segment, triangle.age])

    def of_rows(self, triangle: Triangle, by_series: bool) -> tuple[Floats, Floats]:
        level, variance = (each[..., triangle.segment, triangle.age] for each in (self.level, self.variance))
        if self.series_prior is None or not by_series:
            return level, variance
        evidence = self.evidence(triangle)
        own, own_variance = evidence.levels(self.series_prior)
        return level * own, _variance(variance, own_variance, evidence)


def _weekdays(segments: Triangle, cells: Sparse) -> Floats:
    """Each weekday's share of the last whole weeks' arrivals, over a seventh. It is shrunk by its noise."""
    calendar, entries = segments.calendar, cells.tocoo()
    days, age = 7 * calendar.days_in_date, segments.age[entries.row]
    back, weeks = age - entries.col, min((calendar.ages - calendar.lags // 2) // days, _WEEKS)
    some = (age < calendar.ages) & (back > 0) & (back <= weeks * days)
    if weeks < 2 or not entries.data[some].any():
        return np.ones(7)
    place = (back[some] - 1) // days * 7 + calendar.weekday(-back[some])
    table = totals(place, entries.data[some], 7 * weeks).reshape(weeks, 7) * 7 * weeks / entries.data[some].sum()
    departure, noise = (
        table.mean(axis=0) - 1,
        (table - table.mean(axis=1, keepdims=True)).var(axis=0, ddof=1).mean() / weeks,
    )
    return np.maximum(1 + departure * max(1 - noise / max(departure.var(), 1e-12), 0), 1e-3)


def _variance(so_far: Floats, own: Floats, evidence: Evidence) -> Floats:
    """The model may have fitted a series by itself, and then knows its level only as well as the series shows it."""
    return np.asarray(np.maximum(so_far, np.maximum(own, 1 / (TERM_SPREAD**-2 + evidence.amount()))))


def by_lag(triangle: Triangle, rows: Integers, by_band: Floats, shape: Floats | None = None) -> Floats:
    """Share what is to come in each band of some rows among its lags, in proportion to ``shape``."""
    calendar = triangle.calendar
    return np.asarray(by_band[rows][:, calendar.band] * calendar.future_shares(shape)[triangle.age[rows]])


def first_orders(triangle: Triangle, rows: Integers, total: Floats, value: ValueModel | None = None) -> Floats:
    """Share each row's ``total`` of pending first orders among the lags. With ``value``, it is of their value."""
    shares = by_lag(triangle, rows, triangle.pending)
    shares = shares if value is None else shares * value_by_lag(value, triangle.calendar)
    return np.asarray(shares * ratio(total[rows], shares.sum(axis=1), 0.0)[:, None])


def value_by_lag(value: ValueModel, calendar: Calendar) -> Floats:
    """How a first order's mean value varies with its lag."""
    return np.asarray(np.exp(value.band_effects[value.band((np.arange(calendar.lags) + 0.25) * calendar.day_length)]))


def _following(calendar: Calendar, curve: Curve, by: Callable[[Floats], Floats]) -> Floats:
    """Return what comes at each lag, in the columns, after an order at each lag, in the rows."""
    lags = np.arange(calendar.lags) * float(calendar.day_length)
    ends = np.minimum(lags + calendar.day_length / 2 * (curve.step < calendar.day_length), calendar.horizon)
    return np.triu(np.diff(by(ends - np.minimum(lags, calendar.horizon)[:, None]), axis=1, prepend=0))


@dataclass(frozen=True)
class LaterRows:
    """Each matrix has a row for each of ``rows``, and a column for each lag."""

    rows: Integers
    """The rows of the triangle that have anything to come."""
    due_orders: Floats
    due_value: Floats
    new_orders: Floats
    new_value: Floats
    """These two follow the first orders that are pending."""
    due_refunds: Floats
    new_refunds: Floats
    """These follow any order that is pending."""
    variance: Floats
    """As in ``OrderFactors``, by level and row."""
    curve_errors: Floats
    """By level, the standard error that the curves leave in the repeat orders' value and in the refunds."""

    @classmethod
    def of(
        cls, factors: OrderFactors, value: ValueModel | None, triangle: Triangle, first: Floats, by_series: bool
    ) -> "LaterRows":
        """``first`` has each row's pending first orders and their value."""
        sums, calendar, model = triangle.order_sums, triangle.calendar, factors.model
        is_open = (first[0] > 0) | sums.due_orders.any(axis=1) | sums.due_refunds.any(axis=1)
        rows = np.flatnonzero(is_open & (triangle.age < calendar.ages))
        level, variance = (each[..., rows] for each in factors.of_rows(triangle, by_series))
        count, worth = first_orders(triangle, rows, first[0]), first_orders(triangle, rows, first[1], value)
        due = np.array([sums.due_value.sum(axis=1)] * 2 + [sums.due_refunds.sum(axis=1)])[:, rows]
        # A level moves a forecast only as far as the buyer's own past has not moved it already.
        moved = level / np.maximum(
            1 + ratio(sums.own_share[rows].T, due, 0.0) * (level - 1), 0.5 * np.minimum(level, 1)
        )
        errors = sums.curve_errors[rows].T * moved
        due_orders = due_value = new_orders = new_value = due_refunds = new_refunds = np.zeros_like(count)
        modelled = triangle.pending.sum(axis=1)[rows], triangle.pending_value[rows]

        if model.repeats is not None:
            curve = model.repeats.rate.curve
            following = _following(calendar, curve, curve.by)
            shape = following[0] / max(following[0].mean(), 1e-300) + 0.01
            due_orders = by_lag(triangle, rows, sums.due_orders, shape) * moved[RATE, :, None]
            due_value = by_lag(triangle, rows, sums.due_value, shape) * (moved[RATE] * moved[SIZE])[:, None]
            repeating = worth * (ratio(sums.first_worth[rows], modelled[1], 0.0) * level[RATE] * level[SIZE])[:, None]
            new_orders = count @ following * (ratio(sums.first_rate[rows], modelled[0], 0.0) * level[RATE])[:, None]
            new_value = repeating @ following
            errors[RATE] = errors[RATE] * moved[SIZE] + repeating @ _following(calendar, curve, curve.error_by).sum(
                axis=1
            )
        if model.refunds is not None:
            curve, most = model.refunds.rate.curve, MOST_REFUNDED / model.refunds.rate.curve.totals[-1]
            of_first, of_due = (
                np.minimum(ratio(weighted[rows], total, 0.0) * level[REFUND], most)[:, None]
                for weighted, total in ((sums.first_refund, modelled[1]), (sums.due_refund, due[RATE]))
            )
            returning = (worth + new_value) * of_first + due_value * of_due
            new_refunds = returning @ _following(calendar, curve, curve.by)
            scale = np.minimum(moved[REFUND], ratio(sums.refundable[rows], due[REFUND], 0.0))
            due_refunds = by_lag(triangle, rows, sums.due_refunds, np.ones(calendar.lags)) * scale[:, None]
            errors[REFUND] += returning @ _following(calendar, curve, curve.error_by).sum(axis=1)
        return cls(rows, due_orders, due_value, new_orders, new_value, due_refunds, new_refunds, variance, errors)

    @cached_property
    def by_lag(self) -> Floats:
        """The repeat orders, their value, and the refunds."""
        return np.array(
            [self.due_orders + self.new_orders, self.due_value + self.new_value, self.due_refunds + self.new_refunds]
        )

    def totals(self, rows: int) -> Floats:
        """Add up ``by_lag`` for each of the triangle's rows."""
        totals = np.zeros((3, rows))
        totals[:, self.rows] = self.by_lag.sum(axis=2)
        return totals

    def scaled(self, scales: Floats) -> "LaterRows":
        """``scales`` has a factor on each part of ``by_lag``, for each of the triangle's rows."""
        orders, value, refunds = scales[:, self.rows, None]
        return replace(
            self,
            due_orders=self.due_orders * orders,
            new_orders=self.new_orders * orders,
            due_value=self.due_value * value,
            new_value=self.new_value * value,
            due_refunds=self.due_refunds * refunds,
            new_refunds=self.new_refunds * refunds,
        )
