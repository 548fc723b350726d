"""The factors and the bounds on triangles that are drawn directly, with a known truth.

Each constant of the method has a test here, or in test_own_evidence.py, that fails at its neutral value.
"""

from dataclasses import replace
from datetime import timezone

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from support import fit_local, make_log, with_money

from convprob_spark.durations import DAY, MICROS
from convprob_spark.nowcast import credibility
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.calibration import Calibration, Misses, shift_variance
from convprob_spark.nowcast.credibility import Regression, ratios, scale_hazard
from convprob_spark.nowcast.development import Development
from convprob_spark.nowcast.factors import Adjusted, Factors
from convprob_spark.nowcast.forecast import forecast_by_click
from convprob_spark.nowcast.grouping import Grouping
from convprob_spark.nowcast.triangle import Packing, Sparse
from convprob_spark.nowcast.values import SEGMENT_SPREAD, SERIES_SPREAD, SeriesValues

FITTED = fit_local(with_money(make_log(1000)), delay_model="exponential")
MODEL = replace(FITTED, value=replace(FITTED.value, relative_variance=0.5, paying_share=1.0))
BY_DAY = Grouping({}, timezone.utc).with_period("day")
LAG = np.arange(31)
SHAPE = 1 / (LAG + 0.5) / (1 / (LAG + 0.5)).sum()


def draw(truth=1.0, series=40, days=120, daily=100.0, seed=0, worth=1.0, variance=0.5, tail=0.0):
    """A triangle, and each row's true mean of what is to come and a draw of it. Each series is a segment.

    ``truth`` is the real rate over the model's by series, age and lag, and ``worth`` the real mean value by series and
    age. The model expects ``daily`` conversions of a series' day, each worth 1.
    """
    calendar = Calendar(timezone.utc, 0, days * DAY * MICROS - 1, 30 * DAY, 30 * DAY)
    random, ages = np.random.default_rng(seed), calendar.ages + 1
    packing = Packing(calendar, sum(MODEL.cross_covariance.shape))
    segment, age = np.divmod(np.arange(series * ages), ages)
    modelled = np.outer(age < calendar.ages, daily * SHAPE)
    mean = modelled * np.broadcast_to(truth, (series, 122, 31))[:, :ages].reshape(-1, 31)
    counts, is_past = random.poisson(mean), age[:, None] >= LAG
    seen, pending = counts * is_past, (modelled * ~is_past).sum(axis=1)
    worth, count = np.broadcast_to(worth, (series, 122))[:, :ages].ravel(), seen.sum(axis=1)
    values, lateness = random.gamma(seen / variance, variance * worth[:, None]), calendar.lateness(LAG)
    columns = {
        **dict.fromkeys(("clicks", "waiting"), 1e6 * (age < calendar.ages)),
        "expected": calendar.by_band(modelled * is_past),
        "pending": calendar.by_band(modelled * ~is_past),
        "observed": Sparse(np.pad(seen, [(0, 0), (0, 1)]).astype(float)),
        **dict.fromkeys(("pending_value", "pending_value_moment"), pending),
        **dict.fromkeys(("late_count", "late_fitted"), seen @ lateness),
        **dict.fromkeys(("fitted_squares", "draws", "drawn_squares"), count),
        "late_value": values @ lateness,
        "value_products": values.sum(axis=1),
        "value_squares": values.sum(axis=1) ** 2 / np.maximum(count, 1)
        + np.maximum(count - 1, 0) * variance * worth**2,
        "tail": tail * pending,
    }
    triangle = packing.unpack(segment, segment, calendar.today - age, packing.pack(len(age), columns))
    return triangle, (mean * ~is_past).sum(axis=1), (counts * ~is_past).sum(axis=1)


def last_week(**situation):
    """The nowcast of each series' last seven days, beside the truth."""
    triangle, truth, actual = draw(**situation)
    factors = Factors.of(MODEL, triangle, 0)
    adjusted = Adjusted(triangle, factors.scaled(Adjusted(triangle, factors).shares()))
    calibration = Calibration.of(Misses.of(adjusted, BY_DAY, False), triangle.calendar)
    forecast = forecast_by_click(MODEL, adjusted, BY_DAY, calibration)
    count, value = forecast.count_distribution, forecast.value_distribution
    cells = pd.DataFrame({"series": triangle.series, "age": triangle.age, "truth": truth, "actual": actual})
    cells = cells.assign(alone=adjusted.modelled, pending=count.mean, variance=count.variance)
    cells = cells.assign(value=value.mean, value_variance=value.variance, held=cells.actual.between(*count.bounds()))
    return cells[cells.age < 7]


def error(cells, column="pending"):
    """Against the true means, so that chance does not hide a difference."""
    return (cells[column] - cells.truth).abs().sum() / cells.truth.sum()


def noise(spread, shape, seed=1):
    return np.random.default_rng(seed).gamma(spread**-2, spread**2, shape)


AGE = np.arange(122)[:, None]


def test_a_steady_log_is_left_alone_and_has_the_bounds_of_chance():
    cells = last_week()
    assert error(cells) < 0.004
    assert cells.variance.sum() < 1.1 * cells.pending.sum()


def test_one_small_steady_series_keeps_narrow_bounds_and_is_hardly_moved():
    logs = [last_week(series=1, days=45, daily=60, seed=seed) for seed in range(25)]
    cells = pd.concat(logs)
    assert error(cells) < 0.012
    assert sum(error(each) < 1e-9 for each in logs) > 14
    assert np.median([each.variance.sum() / each.pending.sum() for each in logs]) < 1.5


def test_small_series_get_their_levels_without_following_every_conversion():
    cells = last_week(truth=noise(0.6, (200, 1, 1)), series=200, days=60, daily=0.3)
    assert error(cells) < 0.69 * error(cells, "alone")


def test_a_small_series_without_a_late_conversion_still_expects_some():
    triangle = draw(series=100, days=30, daily=0.1)[0]
    development = Development.of(triangle, np.flatnonzero(triangle.age < 30), np.ones(7))
    assert 0.5 < ratios(development, 0, True).level.min() < 0.8


def test_levels_that_have_been_learnt_do_not_widen_the_bounds():
    """A rewind to the log's first days would not know them yet."""
    cells = last_week(truth=noise(0.6, (40, 1, 1)), days=30, daily=30)
    assert cells.variance.sum() < 1.5 * cells.pending.sum()


def test_a_past_forecast_has_the_level_of_its_time_and_not_the_models_hindsight():
    triangle = draw(truth=np.where(AGE < 60, 1.4, 0.7), daily=1000)[0]
    factors = Factors.of(MODEL, triangle, 0)
    assert factors.past[factors.days_back > 65].mean(axis=(0, 1))[:7] == pytest.approx(0.7, abs=0.02)


def test_a_slow_series_is_told_by_its_late_conversions():
    slowness = np.linspace(-0.5, 0.5, 40)[:, None, None]
    cells = last_week(truth=((LAG + 0.5) / 2) ** slowness)
    assert error(cells) < 0.3 * error(cells, "alone")


def test_a_drift_is_followed_by_its_recent_days():
    phase = np.arange(40)[:, None, None]
    cells = last_week(truth=1 + 0.4 * np.sin(AGE / 12 + phase), daily=10)
    assert error(cells) < 0.62 * error(cells, "alone")


def test_a_drift_that_all_share_is_followed_though_no_series_could_show_it():
    cells = last_week(truth=1 + 0.4 * np.cos(AGE / 12), series=200, daily=0.2)
    assert error(cells) < 0.5 * error(cells, "alone")


def test_a_good_day_is_told_by_its_own_conversions():
    cells = last_week(truth=noise(0.3, (40, 122, 1)))
    assert error(cells) < 0.45 * error(cells, "alone")


@pytest.mark.parametrize("quadratic", [0.02, 0.3])
def test_the_variance_of_past_misses_is_recovered(quadratic):
    """Only the last lags vary, so no early conversion tells of them."""
    triangle = draw(np.where(LAG >= 8, noise(quadratic**0.5, (60, 122, 1)), 1e-9), series=60, daily=300)[0]
    triangle = replace(triangle, expected=triangle.expected * (triangle.calendar.band_ends > 8))
    adjusted = Adjusted(triangle, Factors.of(replace(MODEL, first_format=2), triangle, 0))
    calibration = Calibration.of(Misses.of(adjusted, BY_DAY, False), triangle.calendar)
    assert calibration.excess(60) == pytest.approx((quadratic + shift_variance(triangle.calendar)) * 60**2, rel=0.2)
    assert not calibration.is_vague


def test_recent_misses_count_for_more_than_old_ones():
    rough = np.where(LAG >= 8, noise(0.6, (40, 122, 1)), 1)
    lately, long_ago = (last_week(truth=np.where(when, rough, 1)) for when in (AGE < 55, AGE >= 55))
    assert lately.variance.sum() > 1.3 * long_ago.variance.sum()


def test_without_a_past_the_bounds_allow_for_what_real_logs_miss_by():
    cells = last_week(series=1, days=1, daily=1e5).iloc[0]
    assert 0.3 < cells.variance**0.5 / cells.pending < 0.5


def test_the_bounds_allow_for_a_shift_that_a_short_log_has_not_shown():
    cells = last_week(truth=noise(0.02, (40, 122, 31)), days=30, daily=1e5)
    assert (cells.variance**0.5 / cells.pending).between(0.07, 0.15).all()


def test_the_level_is_the_gamma_poisson_posterior_mean():
    triangle = draw(truth=3.0, series=1, days=20, daily=0.5)[0]
    development = Development.of(triangle, np.arange(20), np.ones(7))
    observed, expected = (each.sum() for each in development.known(by_lateness=True))
    rate, prior = np.linspace(1e-6, 30, 200_000), credibility.LEVEL_PRIOR
    density = rate ** (prior - 1) * np.exp(-prior * rate) * rate**observed * np.exp(-expected * rate)
    assert ratios(development, 0, True).level[0] == pytest.approx(np.average(rate, weights=density))


def test_a_rewound_triangle_knows_what_was_known_then():
    triangle = draw(series=2, days=50)[0]
    development = Development.of(triangle, np.flatnonzero(triangle.age < 50), np.ones(7))
    was_known = development.age[:, None] - 9 >= LAG
    observed, expected = development.known(9)
    assert_allclose(observed, (development.observed.toarray() * was_known).sum(axis=1))
    assert_allclose(expected, 100 * was_known @ SHAPE, rtol=1e-6)


@given(st.integers(0, 10_000))
def test_the_weights_are_those_of_scipys_bounded_least_squares(seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(50, 4)) + random.normal(size=(50, 1))
    both = np.column_stack([x, x @ np.append(1, random.normal(0.4, 0.6, 3).clip(-0.2))])
    ridge = np.eye(4) / credibility.WEIGHT_SPREAD
    expected = lsq_linear(np.vstack([x, ridge]), np.append(both[:, 4], np.zeros(4)), (0, 1), "bvls").x
    assert_allclose(Regression(both.T @ both, 1e9).weights(), expected, atol=1e-6)


@given(st.integers(1, 50), st.floats(1e-6, 0.99), st.floats(0.01, 100))
def test_scaling_the_hazard_of_like_clicks_is_exact_and_never_passes_their_number(clicks, q, factor):
    scaled = scale_hazard(np.array([clicks * q]), np.array([clicks * q**2]), np.array([factor]))
    assert_allclose(scaled, clicks * (1 - (1 - q) ** factor), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("prior", "spread"), [(SEGMENT_SPREAD, 0.2), (SERIES_SPREAD, 0.4)])
def test_shrunk_values_beat_both_the_model_and_a_series_own_mean(prior, spread):
    worth = noise(spread, (400, 1))
    triangle = draw(series=400, days=40, daily=0.025 / spread**2, worth=worth)[0]
    values = SeriesValues.of(MODEL.value, triangle, prior)
    shrunk, own, modelled = (np.abs(guess - worth[:, 0]).mean() for guess in (values.factor, values.realised, 1))
    assert shrunk < 0.9 * min(own, modelled)


def test_a_rise_in_prices_is_followed():
    cells = last_week(worth=np.where(AGE[:, 0] < 45, 1.5, 1.0))
    assert cells.value.sum() / cells.pending.sum() > 1.27


def test_a_series_has_its_own_variance_of_values_once_it_has_shown_it():
    many, few = (draw(series=50, days=40, daily=daily, variance=3.0)[0] for daily in (100, 0.05))
    assert SeriesValues.of(MODEL.value, many, SERIES_SPREAD).variance.mean() == pytest.approx(3.0, rel=0.05)
    assert SeriesValues.of(MODEL.value, few, SERIES_SPREAD).variance.min() > 0.4


def test_value_that_comes_later_than_a_young_log_has_seen_is_uncertain():
    seen, unseen = (last_week(days=10, daily=1e5, tail=tail) for tail in (0, 0.6))
    added = np.sqrt(unseen.value_variance - seen.value_variance) / seen.value
    assert added.between(0.2, 0.4).all()
