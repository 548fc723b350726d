"""Allow for the conversions that a report has counted, and will withdraw."""

from dataclasses import replace

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.nowcast.distributions import Pending
from convprob_spark.nowcast.forecast import Forecast
from convprob_spark.nowcast.triangle import ratio, row_sums

SPREAD = 0.3
"""The relative standard deviation of the share that is withdrawn. It is a judgement."""
_DEVIATIONS = 4


def with_withdrawals(forecast: Forecast) -> Forecast:
    """Move the conversions that could be withdrawn from those seen to those pending, less the ones that will be.

    What is pending then stays above 0, as its distributions need.
    """
    groups = forecast.by_click
    triangle, reporting = groups.triangle, groups.triangle.calendar.reporting
    if not reporting.withdrawn:
        return forecast
    by_age = np.array([*reporting.withdrawn, (0.0, 0.0)])
    age = np.clip(triangle.calendar.today // triangle.calendar.days_in_date - triangle.click_date, 0, len(by_age) - 1)
    size = max(reporting.withdrawal_size, 1.0)
    count, doubtful = _moved(
        forecast.pending, groups.total(triangle.conversions * by_age[age, 0]), size, forecast.conversions
    )
    forecast = replace(
        forecast,
        conversions=forecast.conversions - doubtful,
        pending=count,
        doubtful=count.mean - forecast.pending.mean,
        waiting=forecast.waiting + doubtful,
    )
    if forecast.pending_value is None:
        return forecast
    worth = size * np.abs(ratio(forecast.value, forecast.conversions + doubtful, 0.0))
    withdrawn = groups.total(row_sums(triangle.value) * by_age[age, 1])
    value, doubtful = _moved(forecast.pending_value, withdrawn, worth, forecast.value)
    return replace(forecast, value=forecast.value - doubtful, pending_value=value, has_doubtful_value=withdrawn != 0)


def _moved(pending: Pending, withdrawn: Floats, size: Floats | float, seen: Floats) -> tuple[Pending, Floats]:
    """``size`` is that of one withdrawal. Also return the amount that is moved."""
    variance = size * np.abs(withdrawn) + (SPREAD * withdrawn) ** 2
    doubtful = np.maximum(np.minimum(withdrawn + _DEVIATIONS * np.sqrt(variance), seen), np.maximum(withdrawn, 0))
    stays = doubtful - withdrawn
    return pending + Pending(stays, variance, np.zeros_like(stays), np.zeros_like(stays)), doubtful
