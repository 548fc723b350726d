"""Google Ads' wide buckets of lag are fitted as intervals. The tables hold expected counts, so nothing is noise."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import convprob_spark
from convprob_spark.durations import DAY
from convprob_spark.estimator.delay.knots import at_bucket_edges, delay_histogram

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EDGES = [*range(15), 21, 30, 45, 60, 90]
RATES = {"brand": 0.3, "generic": 0.1}
CLICKS = 10_000


def weibull(shape, scale):
    return lambda days, power: np.expm1(-power * (days / scale) ** shape) / np.expm1(-power * (90 / scale) ** shape)


def broken_power(days, power):
    """A piecewise delay: it doubles in each doubling of the days up to the 30th, and then nearly stops."""
    return (min(days, 30) / 30 * (max(days, 30) / 90) ** 0.1) ** power


def fit_buckets(cdf, days, **options):
    rows = [
        (pd.Timestamp("2024-06-01") - pd.Timedelta(days=age), name, f"{start}-{end} days", CLICKS * rate * share)
        for (name, rate), power in zip(RATES.items(), (1, 1.3), strict=True)
        for age in range(days)
        for start, end in pairwise(EDGES)
        if start <= age and (share := cdf(min(end, age + 1), power) - cdf(start, power))
    ]
    table = pd.DataFrame(rows, columns=["date", "campaign", "lag", "sales"]).assign(clicks=CLICKS)
    names = {"click_time": "date", "conversion_delay": "lag", "weight": "clicks", "conversion_count": "sales"}
    return convprob_spark.fit(
        table, **names, key="date,campaign", categorical=["campaign"], **{"window": "89d"} | options
    )


@pytest.mark.parametrize(
    ("cdf", "days", "options"),
    [
        (weibull(1, 25), 60, {"delay_model": "exponential"}),
        (weibull(2, 25), 60, {"delay_model": "weibull"}),
        (weibull(2, 25), 60, {"delay_model": "weibull", "estimator": "dfm"}),
        (broken_power, 90, {"delay_model": "piecewise"}),
    ],
    ids=["exponential", "weibull", "dfm", "piecewise"],
)
def test_the_true_rates_are_found_where_days_of_equal_shares_miss_them(cdf, days, options, monkeypatch):
    def error():
        found = fit_buckets(cdf, days, **options).score(pd.DataFrame({"campaign": list(RATES)})).p_conversion
        return np.abs(found / list(RATES.values()) - 1).max()

    assert error() < 5e-4
    monkeypatch.setattr("convprob_spark.events.cohorts.table.WIDE_BUCKETS", ())
    assert error() > 3e-3


def test_a_window_that_ends_inside_a_bucket_takes_an_even_share_of_it():
    cdf = weibull(1, 10)
    found = fit_buckets(cdf, 60, window="30d").score(pd.DataFrame({"campaign": ["brand"]})).p_conversion[0]
    assert found == pytest.approx(0.3 * (cdf(30, 1) + (cdf(45, 1) - cdf(30, 1)) / 15), rel=2e-3)


def test_pieces_meet_at_the_edges_of_the_buckets_that_hold_conversions():
    delays = np.array([0, 3, 14, 20, 45, 59]) * DAY
    knots, buckets = (2.0 * DAY, 17.0 * DAY, 50.0 * DAY), tuple(DAY * np.array(EDGES[14:], float))
    found = at_bucket_edges(knots, buckets, delay_histogram(delays, np.ones(6)), 90 * DAY)
    assert found == (2 * DAY, 14 * DAY, 21 * DAY)
