"""``--margin``: each group's profit after its cost, and the age at which it has paid that cost back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats
from convprob_spark.nowcast.distributions import Estimate, NetValue
from convprob_spark.nowcast.factors import Adjusted
from convprob_spark.nowcast.forecast import Forecast
from convprob_spark.nowcast.orders.later import first_orders
from convprob_spark.nowcast.triangle import Sparse, adding, ratio

CURVE_POINTS = 31


@dataclass(frozen=True)
class Profit:
    adjusted: Adjusted
    forecast: Forecast
    values: Estimate
    """Of the net revenue."""
    margin: float
    """The share that was given, or with a column of margins their mean over the whole log."""

    @cached_property
    def _share(self) -> Floats:
        """The margin of each group's orders that have none of their own, or are still to come: its series' mean."""
        groups, sums = self.forecast.by_click, self.adjusted.triangle.order_sums
        return ratio(groups.series_total(sums.margin_total), groups.series_total(sums.margin_value), self.margin)

    def _by_group(self, cells: Sparse) -> Floats:
        """A change of the clocks can put a cell one lag beyond the last. It is added to the last."""
        dense = (adding(self.forecast.by_click.group, len(self._share)) @ cells).toarray()
        dense[:, -2] += dense[:, -1]
        return np.asarray(dense[:, :-1])

    @cached_property
    def _seen(self) -> Floats:
        """The profit before the cost that each group has earned by each lag."""
        triangle = self.adjusted.triangle
        earned, unpriced = triangle.order_sums.earned, triangle.value - triangle.order_sums.priced
        return np.asarray((self._by_group(earned) + self._by_group(unpriced) * self._share[:, None]).cumsum(axis=1))

    @cached_property
    def final(self) -> Estimate:
        values, seen = self.values, self._seen[:, -1] - self.forecast.by_click.cost
        expected, *ends = (
            seen + self._share * (each - values.seen) for each in (values.expected, values.lower, values.upper)
        )
        return Estimate(seen, expected, np.minimum(*ends), np.maximum(*ends))

    @cached_property
    def curves(self) -> Estimate:
        """``final`` at the end of each lag. The bounds grow from nothing to the final ones as the variance does."""
        adjusted, forecast, final = self.adjusted, self.forecast, self.final
        group, size, rows = forecast.by_click.group, len(self._share), np.flatnonzero(adjusted.pending[0] > 0)
        gross = adding(group[rows], size) @ first_orders(
            adjusted.triangle, rows, adjusted.pending[1], adjusted.factors.value_model
        )
        refunds = np.zeros_like(gross)
        if (later := adjusted.later) is not None:
            more, refunds = (adding(group[later.rows], size) @ each for each in later.by_lag[1:])
            gross = gross + more
        gross, refunds = gross.cumsum(axis=1), refunds.cumsum(axis=1)
        seen = self._seen - forecast.by_click.cost[:, None]
        expected = seen + self._share[:, None] * (gross - refunds)

        # What an outage lost is taken to have come as the group's other revenue did.
        lost, so_far = final.expected - expected[:, -1], np.maximum.accumulate(np.abs(self._seen), axis=1) + 1e-9
        expected += lost[:, None] * so_far / so_far[:, -1:]
        grown = self._growth(gross, refunds)
        grown = np.maximum(grown, (lost > 1e-6 * so_far[:, -1])[:, None] * so_far / so_far[:, -1:])
        lower, upper = (expected + (end - final.expected)[:, None] * grown for end in (final.lower, final.upper))
        return Estimate(seen, expected, lower, upper)

    def _growth(self, gross: Floats, refunds: Floats) -> Floats:
        """Return the standard deviation by each lag over the final one.

        The variance of chance grows with what has come, and that of the estimates with its square.
        """
        distribution, first, later = self.forecast.value_distribution, self.forecast.pending_value, self.forecast.later
        assert first is not None
        gains = distribution.gains if isinstance(distribution, NetValue) else distribution
        parts = [(gross, gains.variance, first.chance + (0.0 if later is None else later.value.chance))]
        parts += [] if later is None else [(refunds, later.refunds.variance, later.refunds.chance)]
        variance = np.zeros_like(gross)
        for by_lag, whole, chance in parts:
            share, chance = ratio(by_lag, np.broadcast_to(by_lag[:, -1:], by_lag.shape), 0.0), np.minimum(chance, whole)
            variance += chance[:, None] * share + (whole - chance)[:, None] * share**2
        return np.sqrt(ratio(variance, np.broadcast_to(variance[:, -1:], variance.shape), 1.0))

    def curve_lists(self) -> pa.Array:
        """For each group, ``CURVE_POINTS`` ages in days, and the four ``curves`` at those ages, in one list."""
        calendar = self.adjusted.triangle.calendar
        lags = np.rint(np.linspace(0, calendar.lags - 1, CURVE_POINTS)).astype(np.int64)
        ages = np.tile(lags / calendar.days_in_date, (len(self._share), 1))
        points = np.hstack([ages, *(curve[:, lags] for curve in vars(self.curves).values())])
        return pa.ListArray.from_arrays(np.arange(len(points) + 1, dtype=np.int32) * points.shape[1], points.ravel())

    def payback(self, curve: Floats) -> Floats:
        """The days after the click from which the profit stays at 0 or more. NaN if it ends below 0."""
        is_short = ~(curve >= -1e-9 * np.abs(self.forecast.by_click.cost)[:, None])
        lags = np.where(is_short.any(axis=1), curve.shape[1] - is_short[:, ::-1].argmax(axis=1), 0)
        return np.where(is_short[:, -1], np.nan, lags / self.adjusted.triangle.calendar.days_in_date)
