"""Groups of the triangle's cells, by the period of the click or of the conversion, and what is to come in each."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.estimator.delay.piecewise import Piecewise
from convprob_spark.events.columns.amounts import Sign
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.outlook import fit_variance
from convprob_spark.nowcast.calendar import NO_DAY
from convprob_spark.nowcast.calibration import Calibration, arrival_periods, shift_variance
from convprob_spark.nowcast.changes.feed import Kind
from convprob_spark.nowcast.credibility import LEVEL_PRIOR
from convprob_spark.nowcast.development import diagonals, weekday_factors
from convprob_spark.nowcast.distributions import NetValue, Pending, PendingCount, PendingValue
from convprob_spark.nowcast.factors import Adjusted
from convprob_spark.nowcast.grouping import Grouping, number_groups
from convprob_spark.nowcast.orders.later import value_by_lag
from convprob_spark.nowcast.orders.net import Later
from convprob_spark.nowcast.triangle import Sparse, Triangle, adding, ratio, row_sums, totals
from convprob_spark.nowcast.verdicts import NONE_PENDING

TAIL_VALUE_SPREAD = 0.5
"""The relative standard deviation of the value of conversions that will take longer than the model's log was old."""
NEW_SPREAD = 0.8
"""The same for a new series' conversions at lags beyond its age. Real advertisers differ by about this much."""
SURGE_SPREAD = 0.7
"""The same for the clicks that were waiting in a surge: a judgement that from a tenth to three times may be left."""
_STRAY_CLICKS, _STRAY_SHARES = 3, (0.005, 0.1)
"""A paused campaign still gets a few clicks. A group keeps its cost with this many, held within these shares."""


@dataclass(frozen=True)
class Groups:
    """The rows of a triangle, grouped by series and by the periods of the click."""

    triangle: Triangle
    group: Integers
    """Each row's."""
    series: Integers
    date: Integers
    """These two are each group's."""

    @classmethod
    def of(cls, triangle: Triangle, grouping: Grouping) -> "Groups":
        dates = grouping.group_date(triangle.click_date)
        group, first = number_groups([triangle.series, dates], len(triangle))
        return cls(triangle, group, triangle.series[first], dates[first])

    def total(self, values: Floats) -> Floats:
        return totals(self.group, values, len(self.series))

    def series_total(self, values: Floats) -> Floats:
        """For each group, the total over the rows of its series."""
        return totals(self.triangle.series, values)[self.series]

    @cached_property
    def has_cost(self) -> Mask:
        return np.asarray(self.total(self.triangle.cost_signs[:, : Sign.MISSING].sum(axis=1)) > 0)

    @cached_property
    def unpaid_dates(self) -> Integers:
        """For a group whose spend lacks the dates of too many of its clicks, the last such date. Otherwise -1."""
        triangle, last = self.triangle, np.full(len(self.series), -1)
        if not (triangle.spend_rows.any() or triangle.spend_gaps.any()):
            return last
        day = number_groups([triangle.series, triangle.click_date], len(triangle))[0]
        is_dated = totals(triangle.series, triangle.spend_rows * (triangle.click_date == NO_DAY))[triangle.series] == 0
        is_missing = (totals(day, triangle.spend_rows)[day] == 0) & is_dated
        unpaid = triangle.clicks * ((totals(day, triangle.spend_gaps)[day] > 0) | is_missing)
        np.maximum.at(last, self.group[unpaid > 0], triangle.click_date[unpaid > 0])
        clicks = self.total(triangle.clicks)
        allowed = np.clip(_STRAY_CLICKS, _STRAY_SHARES[0] * clicks, _STRAY_SHARES[1] * clicks)
        return np.where((self.total(unpaid) > allowed) & self.has_cost, last, -1)

    @cached_property
    def cost(self) -> Floats:
        """NaN where none of a group's rows has a cost, or where a part of its cost is not known."""
        return np.where(self.has_cost & (self.unpaid_dates < 0), self.total(self.triangle.cost), np.nan)


@dataclass(frozen=True)
class Unseen:
    """The conversions of each group that happened by the as-of, and are not in the log."""

    count: Pending
    value: Pending | None
    clicks: Floats
    """The unconverted clicks that are not waiting any more."""

    @classmethod
    def of(cls, model: FittedModel, adjusted: Adjusted, groups: Groups, by_row: Floats) -> "Unseen":
        """Each is worth what its series' conversions have been worth, giant orders aside."""
        triangle, mean = adjusted.triangle, groups.total(by_row)
        evidence = 1.0 if adjusted.findings is None or not mean.any() else adjusted.findings.evidence
        error = ratio(groups.total(by_row / np.sqrt(evidence)), mean, 0.0) ** 2
        count, value = Pending(mean, mean, np.zeros_like(mean), error), None
        if model.value is not None:
            seen = groups.series_total(triangle.conversions) + 1
            usual = model.value.total / model.metadata.conversions
            worth = np.maximum(groups.series_total(row_sums(triangle.value) - triangle.giant_value) + usual, 0) / seen
            variance = adjusted.values.variance[groups.series]
            value = Pending(mean * worth, mean * worth**2 * (1 + variance), count.squares, variance / seen)
        return cls(count, value, groups.total(triangle.clicks - triangle.conversions - triangle.waiting))


@dataclass(frozen=True)
class Forecast:
    """What each group has, and what it will still get. Each array has an entry for each group."""

    series: Integers
    date: Integers
    conversions: Floats
    value: Floats
    waiting: Floats
    pending: Pending
    pending_value: Pending | None
    paying_share: float
    calibration: Calibration
    by_click: Groups
    """By arrival, these are whole series, and not the forecast's groups."""
    is_stalled: Mask
    """Whether the feed is in a gap that has not ended, so that nothing more may reach the log."""
    later: Later | None = None
    repeats: Floats | float = 0.0
    refunded: Floats | float = 0.0
    """These two are the repeat orders that have been seen, and the value of the refunds."""
    doubtful: Floats | float = 0.0
    has_doubtful_value: Mask | bool = False
    """The part of ``pending`` that has been seen, and whether some of its value has: see ``nowcast.withdrawals``."""

    def plus(self, unseen: "Unseen") -> "Forecast":
        """The forecast in which conversions that never reached the log count as pending."""
        if not unseen.count.mean.any():
            return self
        value = self.pending_value and unseen.value and self.pending_value + unseen.value
        waiting = self.waiting + unseen.clicks * (unseen.count.mean > 0)
        return replace(self, pending=self.pending + unseen.count, pending_value=value, waiting=waiting)

    @cached_property
    def count_distribution(self) -> PendingCount:
        mean = self.pending.mean
        variance = (
            self.pending.chance + self.calibration.excess(mean - self.doubtful) + self.pending.uncertainty * mean**2
        )
        return PendingCount(mean, variance, np.maximum(self.waiting, mean))

    @cached_property
    def order_distribution(self) -> PendingCount:
        return self.count_distribution if self.later is None else self.later.order_distribution(self.count_distribution)

    @cached_property
    def value_distribution(self) -> PendingValue | NetValue:
        assert self.pending_value is not None
        first = self.first_value_distribution
        return first if self.later is None else self.later.value_distribution(first, self.pending_value.moment)

    @property
    def pending_refunds(self) -> Floats | float:
        return 0.0 if self.later is None else self.later.refunds.mean + self.later.returned

    @property
    def is_final(self) -> Mask:
        later = 0.0 if self.later is None else self.later.orders.mean + self.later.refund_count
        return np.asarray(self.pending.mean + later <= NONE_PENDING)

    @cached_property
    def first_value_distribution(self) -> PendingValue:
        count, value = self.count_distribution, self.pending_value
        assert value is not None
        through_count = (count.variance - self.pending.chance) * ratio(value.mean, count.mean, 0.0) ** 2
        variance = value.chance + through_count + value.uncertainty * value.mean**2
        nothing = np.where(self.has_doubtful_value, 0.0, count.chance_of_none(self.paying_share))
        return PendingValue(value.mean, variance, nothing)


def forecast_by_click(model: FittedModel, adjusted: Adjusted, grouping: Grouping, calibration: Calibration) -> Forecast:
    triangle, groups = adjusted.triangle, Groups.of(adjusted.triangle, grouping)
    adjustment, mean = ratio(adjusted.pending[0], adjusted.modelled, 0.0), groups.total(adjusted.pending[0])
    squares = groups.total(adjustment**2 * triangle.pending_squares)
    uncertainty = _model_uncertainty(model, adjusted, groups)
    if adjusted.factors.series_weights is not None:  # The model may not have fitted a new series by itself.
        uncertainty = np.maximum(uncertainty, (NEW_SPREAD * untried(adjusted, groups)) ** 2)
    uncertainty = uncertainty + _latest_uncertainty(adjusted, groups)
    is_stalled = np.zeros(len(triangle)) if adjusted.findings is None else adjusted.findings.is_stalled
    forecast = Forecast(
        groups.series,
        groups.date,
        groups.total(triangle.conversions),
        groups.total(row_sums(triangle.value)),
        groups.total(triangle.waiting),
        Pending(mean, mean, squares, uncertainty + _change_uncertainty(adjusted, groups, calibration)),
        None if model.value is None else _pending_value(adjusted, groups, adjustment),
        1.0 if model.value is None else model.value.paying_share,
        calibration,
        groups,
        groups.total(is_stalled * adjusted.pending[0]) > mean / 2,
    )
    if not triangle.orders.nnz:
        return forecast
    sums, later = triangle.order_sums, None
    if model.orders is not None and adjusted.later is not None:
        first = forecast.pending_value
        variance = mean * 0 if first is None else forecast.first_value_distribution.variance
        later = Later.of(
            model.orders, triangle, adjusted.later, groups.group, forecast.count_distribution, first, variance
        )
    repeats, refunded = (groups.total(row_sums(cells)) for cells in (sums.repeats, sums.refunded))
    return replace(forecast, later=later, repeats=repeats, refunded=refunded)


def untried(adjusted: Adjusted, groups: Groups) -> Floats:
    """For a series that is much newer than the log, the share of its pending conversions at lags beyond its age."""
    triangle, calendar = adjusted.triangle, adjusted.triangle.calendar
    oldest = np.zeros(triangle.series.max() + 1, np.int64)
    np.maximum.at(oldest, triangle.series, triangle.age * (triangle.clicks > 0))
    age = oldest[triangle.series]
    rows = np.flatnonzero(age < min(calendar.lags, calendar.ages // 2))
    beyond = (triangle.pending[rows] * (calendar.band_ends > age[rows, None] + 1)).sum(axis=1)
    return ratio(totals(groups.group[rows], beyond, len(groups.series)), groups.total(adjusted.modelled), 0.0)


def _latest_uncertainty(adjusted: Adjusted, groups: Groups) -> Floats | float:
    """The relative variance from ``Reporting.latest_spread``."""
    triangle, reporting = adjusted.triangle, adjusted.triangle.calendar.reporting
    if not reporting.latest_spread:
        return 0.0
    final = (triangle.conversions + adjusted.pending[0]) * (triangle.age < np.ceil(reporting.period))
    return (
        np.minimum(ratio(reporting.latest_spread * groups.total(final), groups.total(adjusted.pending[0]), 0.0), 1) ** 2
    )


def _change_uncertainty(adjusted: Adjusted, groups: Groups, calibration: Calibration) -> Floats:
    """The relative variance from a shift, which each segment has by itself, and from a surge, which they may share.

    The past misses came from such changes too, so only what exceeds their variance is added.
    """
    triangle, pending = adjusted.triangle, adjusted.pending[0]
    if adjusted.findings is None:
        return np.zeros(len(groups.series))
    rows = np.flatnonzero(adjusted.shift_variance * pending > 0)
    part, first = number_groups([groups.group[rows], triangle.segment[rows]], len(rows))
    errors = totals(part, pending[rows] * np.sqrt(adjusted.shift_variance[rows]))
    variance = totals(groups.group[rows[first]], errors**2, len(groups.series))
    variance += (SURGE_SPREAD * groups.total(pending * (adjusted.findings.spans(Kind.SURGE)[1] >= 0))) ** 2
    mean = groups.total(pending)
    return ratio(np.maximum(variance - calibration.excess(mean), 0), mean**2, 0.0)


def _model_uncertainty(model: FittedModel, adjusted: Adjusted, groups: Groups) -> Floats:
    """The relative variance that the two fits, and the tail of a young log, leave in the pending conversions."""
    triangle, modelled, is_wide = adjusted.triangle, groups.total(adjusted.modelled), model.covariance is None
    if is_wide:  # The level of a series is known about as well as its own late conversions show it.
        late = triangle.observed @ np.minimum(triangle.calendar.lateness(np.arange(triangle.calendar.lags + 1)), 1)
        uncertainty = 1 / (LEVEL_PRIOR + groups.series_total(late))
    else:
        variance = fit_variance(model, adding(groups.group, len(modelled)) @ triangle.gradient)
        uncertainty = variance / np.maximum(modelled**2, 1e-200)
    tail, family = model.metadata.tail, model.delay and model.delay.family
    if tail is None or (isinstance(family, Piecewise) and not is_wide):  # There the tail is in the covariance.
        return uncertainty
    return uncertainty + (tail.spread * ratio(groups.total(triangle.tail), modelled, 0.0)) ** 2


def _pending_value(adjusted: Adjusted, groups: Groups, adjustment: Floats) -> Pending:
    """``adjustment`` is each row's adjusted pending conversions over the model's."""
    triangle, variance = adjusted.triangle, adjusted.values.variance[groups.series]
    scale = ratio(adjusted.pending[1], triangle.pending_value, 0.0)
    moment = groups.total(ratio(scale**2, adjustment, 0.0) * triangle.pending_value_moment) * (1 + variance)
    in_tail = np.minimum(ratio(groups.total(triangle.tail), groups.total(adjusted.modelled), 0.0), 1)
    # The value in the tail has not been seen at all. The rest has, but its mean may have shifted.
    unseen = (TAIL_VALUE_SPREAD * in_tail) ** 2 + shift_variance(triangle.calendar) * (1 - in_tail) ** 2
    squares = groups.total(scale**2 * triangle.pending_value_squares)
    return Pending(
        groups.total(adjusted.pending[1]), moment, squares, adjusted.values.uncertainty[groups.series] + unseen
    )


def forecast_by_arrival(
    model: FittedModel, adjusted: Adjusted, grouping: Grouping, calibration: Calibration
) -> Forecast:
    """Divide each series' conversions among the periods in which they arrive. The current period is always there."""
    triangle, calendar = adjusted.triangle, adjusted.triangle.calendar
    whole = forecast_by_click(model, adjusted, grouping.series, calibration)
    period, dates = arrival_periods(calendar, grouping)
    period, rows = np.maximum(period, period[0, 0]), np.flatnonzero(adjusted.pending[0] > 0)
    shares = calendar.future_shares() * np.maximum(weekday_factors(calendar, adjusted.factors.weekdays), 1e-9)

    def spread(amounts: Floats, shares: Floats) -> tuple[Integers, Integers, Floats]:
        """Each row keeps its total, so the weekdays only move it between the days."""
        by_band, age = triangle.pending[rows], triangle.age[rows]
        scale = ratio(amounts[rows], np.einsum("rb,rb->r", by_band, calendar.by_band(shares)[age]), 0.0)
        cells = diagonals(calendar, triangle.series[rows], age, by_band * scale[:, None], shares, period).tocoo()
        return cells.row, dates[cells.col], cells.data

    def seen(cells: Sparse) -> tuple[Integers, Integers, Floats]:
        entries = cells.tocoo()
        arrival = (triangle.click_day[entries.row] + entries.col) // calendar.days_in_date
        return triangle.series[entries.row], grouping.group_date(arrival), entries.data

    clicked = np.unique(triangle.series[triangle.clicks > 0])
    parts = {"now": (clicked, np.full(len(clicked), dates[period[0, 0]]), np.zeros(len(clicked)))}
    parts |= {"conversions": seen(triangle.observed), "value": seen(triangle.value)}
    parts["pending"] = spread(adjusted.pending[0], shares)
    if model.value is not None:
        parts["pending_value"] = spread(adjusted.pending[1], shares * value_by_lag(model.value, calendar))
    if triangle.orders.nnz:
        parts |= {"repeats": seen(triangle.order_sums.repeats), "refunded": seen(triangle.order_sums.refunded)}
    if whole.later is not None and (later := adjusted.later) is not None:
        age, weekdays = triangle.age[later.rows], adjusted.factors.orders and adjusted.factors.orders.weekdays
        for index, by_lag in enumerate(later.by_lag):
            moved = by_lag * np.asarray(weekdays)[index // 2, calendar.weekday(calendar.lead)][age]
            moved *= ratio(by_lag.sum(axis=1), moved.sum(axis=1), 0.0)[:, None]
            row, lag = np.nonzero(moved)
            cells = Sparse(
                (moved[row, lag], (triangle.series[later.rows[row]], period[age[row], lag])),
                (len(whole.series), len(dates)),
            ).tocoo()
            parts[f"later{index}"] = cells.row, dates[cells.col], cells.data
    series, date, amounts = zip(*parts.values(), strict=True)
    series, date = np.concatenate(series).astype(np.int64), np.concatenate(date)
    group, first = number_groups([series, date], len(series))
    split = np.split(group, np.cumsum([len(each) for each in amounts])[:-1])
    sums = {name: totals(g, a, len(first)) for name, g, a in zip(parts, split, amounts, strict=True)}

    index = np.argsort(whole.series)[series[first]]
    share = ratio(sums["pending"], whole.pending.mean[index], 0.0)
    return replace(
        whole,
        series=series[first],
        date=date[first],
        conversions=sums["conversions"],
        value=sums["value"],
        waiting=whole.waiting[index],
        is_stalled=whole.is_stalled[index],
        pending=whole.pending.part(index, sums["pending"], share),
        pending_value=whole.pending_value and whole.pending_value.part(index, sums["pending_value"], share),
        later=whole.later
        and whole.later.part(index, np.array([sums[f"later{j}"] for j in range(3)]), whole.pending_value),
        repeats=sums.get("repeats", 0.0),
        refunded=sums.get("refunded", 0.0),
    )
