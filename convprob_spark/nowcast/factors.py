"""The adjusted pending conversions and value of each row of the triangle, in such a way that totals always add up.

Each segment's total for each click day is set from the segments' own triangle, which does not depend on ``--by``.
The series then share that total, by the model's pending count times their own factors.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.likelihoods.value import ValueModel
from convprob_spark.events.cohorts.reporting import COUNTS
from convprob_spark.model.fitted import FittedModel
from convprob_spark.nowcast.changes.findings import LogFindings, RowFindings, shifted
from convprob_spark.nowcast.credibility import Regression, ratios, rewinds, scale_hazard, usual_level
from convprob_spark.nowcast.development import Development, fit_weekdays
from convprob_spark.nowcast.ladder import Ladder
from convprob_spark.nowcast.orders.later import LaterRows, OrderFactors
from convprob_spark.nowcast.triangle import Triangle, ratio, totals
from convprob_spark.nowcast.values import SEGMENT_SPREAD, SERIES_SPREAD, SeriesValues

_MANY_SERIES = 50_000
"""With more series than this, a quarter of the rewinds give cases enough, and save half the time."""


@dataclass(frozen=True)
class Factors:
    """What the whole log says. The arrays by segment and age have one more age, for the rows that are older."""

    value_model: ValueModel | None
    weekdays: Floats
    now: Floats
    """The factor on the hazard, by segment and age."""
    days_back: Integers
    """The rewinds at which the series are graded."""
    past: Floats
    """The factor on the hazard at each of those rewinds, by segment and by the age at that time."""
    realised: Floats
    """Observed over expected conversions, by segment, age and band."""
    values: SeriesValues
    """Of each segment."""
    targets: Floats
    """The pending conversions and their value, and with ``orders`` the three of ``LaterRows``, by segment and age."""
    findings: LogFindings | None
    """None for a model of format 1 or 2, whose nowcasts stay as they were."""
    shift_variance: Floats
    """The relative variance of ``now`` that comes from a possible shift."""
    orders: OrderFactors | None
    series_weights: Floats | None = None
    """The weights of a series' own ratios. None if the series do not differ within a segment."""
    scales: Floats | None = None
    """What brings the series' shares to the ``targets``."""

    @classmethod
    def of(cls, model: FittedModel, segments: Triangle, series: int, findings: LogFindings | None = None) -> "Factors":
        """``segments`` has a series for each segment, with a row for each age from 0 to ``calendar.ages``.

        ``series`` is about how many series the nowcast has.
        """
        calendar = segments.calendar
        shape, days = (-1, calendar.ages + 1), rewinds(calendar)
        recent = np.flatnonzero(segments.age < calendar.ages)
        repaired = segments if findings is None else RowFindings(segments, findings).repaired
        development = Development.of(repaired, recent, np.ones(7))
        development = replace(development, weekdays=fit_weekdays(development))
        # A model of an earlier format gives the pending counts that it always gave.
        weights = Regression.of(development, days, True).weights() if model.first_format > 2 else np.zeros(4)

        ladder = None
        if findings is not None and calendar.reporting.exposure.measure == COUNTS:
            # A gap that nobody declared is often made up a few days later, and repairing it would count that twice.
            ladder = Ladder(replace(segments, observed=segments.observed + RowFindings(segments, findings).lost))
        modelled = segments.pending.sum(axis=1)

        def factor_at(back: int, weights: Floats) -> Floats:
            if ladder is None:
                factor = ratios(development, back, True).factor(weights).reshape(-1, calendar.ages)
            else:
                expected = development.so_far[1] - development.known(back)[1] if back else modelled[recent]
                factor = ratio(ladder.forecast(back)[0 if back else 1], expected.reshape(-1, calendar.ages), 1.0)
            return np.pad(factor[:, back:], [(0, 0), (0, min(back, calendar.ages) + 1)], constant_values=1)

        now, then = factor_at(0, weights), weights.copy()
        moments = np.array([now.ravel(), now.ravel() ** 2])
        if findings is not None:
            index, level = findings.whole.dates.index(segments.click_date[recent]), usual_level(development, weights[0])
            common = shifted(findings.rest, np.zeros_like(index), index, level, moments[:, recent])
            moments[:, recent] = shifted(findings.segments.shifts, development.series, index, level, common)
            now = moments[0].reshape(shape)
        # The model was fitted after each rewind, and so knows too much. Held to the level of the time, it does not.
        then[0] = model.first_format > 2
        days = days[:: 4 if series > _MANY_SERIES else 1]
        past = np.array([factor_at(back, then)[:, : calendar.lags + 1] for back in days])
        observed = calendar.by_band(development.observed.toarray())
        realised = ratio(observed, development.expected * calendar.by_band(development.shares)[development.age], 1.0)

        values = SeriesValues.of(model.value, segments, SEGMENT_SPREAD)
        pending = scale_hazard(modelled, segments.pending_squares, now.ravel())
        pending_value = segments.pending_value * ratio(pending, modelled, 0.0) * values.factor[segments.segment]
        targets, orders = (
            np.array([pending, pending_value]),
            None if model.orders is None else OrderFactors.of(model.orders, segments),
        )
        if orders is not None:
            targets = np.vstack(
                [targets, LaterRows.of(orders, model.value, segments, targets, False).totals(len(segments))]
            )
        return cls(
            model.value,
            development.weekdays,
            now,
            days,
            past,
            realised.reshape(-1, calendar.ages, calendar.bands),
            values,
            targets.reshape(len(targets), *shape),
            findings,
            _relative_variance(moments).reshape(shape),
            orders,
        )

    def scaled(self, shares: Floats) -> "Factors":
        """``shares`` is the total of ``Adjusted.shares`` over the log."""
        return replace(self, scales=ratio(self.targets, shares, 1.0))


def _relative_variance(moments: Floats) -> Floats:
    return np.maximum(ratio(moments[1], moments[0] ** 2, 1.0) - 1, 0)


@dataclass(frozen=True)
class Adjusted:
    """A part of the triangle that holds whole series, with the log's factors."""

    triangle: Triangle
    factors: Factors

    @cached_property
    def findings(self) -> RowFindings | None:
        """A series is examined by itself only where the series divide a segment."""
        if (log := self.factors.findings) is None:
            return None
        is_divided = self.factors.series_weights is not None
        return RowFindings(self.triangle, log, log.of_series(self.triangle) if is_divided else None)

    @cached_property
    def recent(self) -> Integers:
        """The rows that ``development`` has."""
        triangle = self.triangle
        return np.flatnonzero((triangle.age < triangle.calendar.ages) & (triangle.clicks > 0))

    @cached_property
    def development(self) -> Development:
        triangle = self.triangle if self.findings is None else self.findings.repaired
        return Development.of(triangle, self.recent, self.factors.weekdays)

    @cached_property
    def _relative(self) -> tuple[Development, Integers]:
        """The development of each series against what its segments have shown, and each recent row's place in it."""
        realised = self.factors.realised[self.triangle.segment[self.recent], self.development.age]
        return replace(self.development, expected=self.development.expected * realised).by_series_and_day()

    def regression(self) -> Regression:
        return Regression.of(self._relative[0], self.factors.days_back, False)

    def _series_factor(self, back: int) -> Floats | float:
        if self.factors.series_weights is None or not self.factors.series_weights.any():
            return 1.0
        relative, row = self._relative
        return ratios(relative, back, False).factor(self.factors.series_weights)[row]

    def past_factor(self, rewind: int, back: int) -> Floats:
        """The factor on each recent row's hazard at one of the rewinds. It is 0 for the clicks that came later."""
        age, past = self.development.age - back, self.factors.past[rewind]
        of_segment = past[self.triangle.segment[self.recent], np.clip(age, 0, past.shape[1] - 1)]
        return np.asarray((age >= 0) * of_segment * self._series_factor(back))

    @cached_property
    def modelled(self) -> Floats:
        return np.asarray(self.triangle.pending.sum(axis=1))

    @cached_property
    def values(self) -> SeriesValues:
        """Of each series, against what its segments have shown."""
        level = self.factors.values.realised[self.triangle.segment]
        return SeriesValues.of(self.factors.value_model, self.triangle, SERIES_SPREAD, level)

    @cached_property
    def _moments(self) -> Floats:
        """The first two moments of the factor on each row's hazard, before the series share their segment's total."""
        triangle, factors, rows = self.triangle, self.factors, self.recent
        factor = factors.now[triangle.segment, triangle.age]
        factor[rows] *= self._series_factor(0)
        moments = np.array([factor, factor**2 * (1 + factors.shift_variance[triangle.segment, triangle.age])])
        if self.findings is not None and self.findings.series is not None and factors.series_weights is not None:
            found, place = self.findings.series[0], self.findings.series[1][triangle.series[rows]]
            level, rows = usual_level(self.development, factors.series_weights[0])[place >= 0], rows[place >= 0]
            index = found.dates.index(triangle.click_date[rows])
            moments[:, rows] = shifted(found.shifts, place[place >= 0], index, level, moments[:, rows])
        return moments

    @cached_property
    def shift_variance(self) -> Floats:
        """The relative variance of each row's pending conversions that comes from a possible shift."""
        return _relative_variance(self._moments)

    @cached_property
    def _unscaled(self) -> Floats:
        triangle = self.triangle
        pending = scale_hazard(self.modelled, triangle.pending_squares, self._moments[0])
        worth = self.factors.values.factor[triangle.segment] * self.values.factor[triangle.series]
        return np.array([pending, triangle.pending_value * ratio(pending, self.modelled, 0.0) * worth])

    @cached_property
    def _unscaled_later(self) -> LaterRows | None:
        orders, by_series = self.factors.orders, self.factors.series_weights is not None
        if orders is None:
            return None
        return LaterRows.of(orders, self.factors.value_model, self.triangle, self._unscaled, by_series)

    @cached_property
    def later(self) -> LaterRows | None:
        """The repeat orders and refunds to come. None if the model knows of none."""
        assert self.factors.scales is not None
        scales = self.factors.scales[2:, self.triangle.segment, self.triangle.age]
        return self._unscaled_later and self._unscaled_later.scaled(scales)

    def shares(self) -> Floats:
        """What is pending before it is scaled to its targets, by segment and age."""
        later = () if self._unscaled_later is None else self._unscaled_later.totals(len(self.triangle))
        shape = self.factors.now.shape
        cell = self.triangle.segment * shape[1] + self.triangle.age
        return np.array([totals(cell, each, shape[0] * shape[1]).reshape(shape) for each in (*self._unscaled, *later)])

    @cached_property
    def pending(self) -> tuple[Floats, Floats]:
        """Each row's pending conversions and pending value."""
        assert self.factors.scales is not None
        count, value = self._unscaled * self.factors.scales[:2, self.triangle.segment, self.triangle.age]
        share = 1.0 if self.findings is None else self.findings.still_waiting
        return share * np.minimum(count, np.maximum(self.triangle.waiting, self.modelled)), share * value
