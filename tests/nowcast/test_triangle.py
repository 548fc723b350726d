"""The triangle's columns against the scores of single clicks, and the nowcast's bounds, without Spark."""

from dataclasses import replace
from datetime import timezone

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag
from support import START, events, fit_local, make_log, nowcast_local, scores

from convprob_spark.durations import DAY, MICROS
from convprob_spark.model.outlook import fit_variance
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.distributions import PendingCount
from convprob_spark.nowcast.tally import tally
from convprob_spark.nowcast.triangle import Packing, adding

AS_OF = START + 45 * DAY
LOG = make_log(2000)
LOG.loc[::9, "price"] = np.nan
GROUP = LOG.index.to_numpy() % 3


def triangle_of(model, log, group, horizon=None):
    window = model.metadata.window
    calendar = Calendar(timezone.utc, START * MICROS, AS_OF * MICROS, window, horizon or window)
    added = tally(model, calendar, events(log, model.covariates.columns), group, True, True)
    packing = Packing(calendar, sum(model.cross_covariance.shape))
    sums = packing.pack(len(added.first), added.columns)
    return packing.unpack(group[added.first], added.segment, added.click_day, sums)


def by_group(triangle, values):
    return adding(triangle.series, triangle.series.max() + 1) @ values


@pytest.mark.parametrize("family", ["exponential", "weibull", "piecewise"])
def test_the_gradient_is_that_of_the_scored_p_pending(family):
    model = fit_local(LOG, as_of=AS_OF, delay_model=family)
    theta, width = np.concatenate([model.coefficients, model.delay.theta]), len(model.coefficients)

    def pending(theta):
        moved = replace(model, coefficients=theta[:width], delay=replace(model.delay, theta=theta[width:]))
        return np.bincount(GROUP, scores(moved, LOG, AS_OF).p_pending)

    slopes = np.column_stack([pending(theta + step) - pending(theta - step) for step in 1e-5 * np.eye(len(theta))])
    slopes, triangle = slopes / 2e-5, triangle_of(model, LOG, GROUP)
    assert_allclose(by_group(triangle, triangle.pending.sum(axis=1)), pending(theta))
    assert_allclose(by_group(triangle, triangle.gradient).toarray(), slopes, rtol=1e-5, atol=1e-7)

    cross = model.cross_covariance
    joint = np.block([[model.covariance, cross], [cross.T, block_diag(*model.delay_covariance)]])
    assert_allclose(
        fit_variance(model, by_group(triangle, triangle.gradient)), np.diag(slopes @ joint @ slopes.T), rtol=1e-5
    )


@pytest.mark.parametrize("family", ["weibull", "piecewise"])
def test_a_horizon_takes_the_arrivals_up_to_it_and_has_their_gradient(family):
    model, horizon = fit_local(LOG, as_of=AS_OF, delay_model=family), 7 * DAY
    theta, width = np.concatenate([model.coefficients, model.delay.theta]), len(model.coefficients)
    waiting = LOG[(LOG.click > AS_OF - horizon) & ~(LOG.sale <= AS_OF)].assign(sale=np.nan)

    def pending(theta):  # A click converts either by the horizon, or after it.
        moved = replace(model, coefficients=theta[:width], delay=replace(model.delay, theta=theta[width:]))
        now = scores(moved, waiting, AS_OF).p_pending
        then = scores(moved, waiting.assign(click=AS_OF - horizon), AS_OF).p_pending
        return np.bincount(GROUP[waiting.index], (now - then) / (1 - then))

    slopes = np.column_stack([pending(theta + step) - pending(theta - step) for step in 1e-5 * np.eye(len(theta))])
    triangle = triangle_of(model, LOG, GROUP, horizon)
    assert_allclose(by_group(triangle, triangle.pending.sum(axis=1)), pending(theta))
    seen = np.bincount(GROUP, LOG.sale <= np.minimum(LOG.click + horizon, AS_OF))
    assert_allclose(by_group(triangle, triangle.conversions), seen)
    assert_allclose(by_group(triangle, triangle.gradient).toarray(), slopes / 2e-5, rtol=1e-5, atol=1e-7)


def test_weights_are_repeats():
    model, weight = fit_local(LOG, as_of=AS_OF, delay_model="weibull"), LOG.index.to_numpy() % 4
    repeated, _ = nowcast_local(model, LOG.loc[LOG.index.repeat(weight)], ["week", "device"], AS_OF)
    weighted, _ = nowcast_local(model, LOG.assign(weight=weight), ["week", "device"], AS_OF, weight="weight")
    pd.testing.assert_frame_equal(weighted, repeated, check_dtype=False)


def test_a_group_past_its_window_is_final():
    model = fit_local(LOG, as_of=AS_OF, delay_model="exponential", delay_sample="open")
    found, _ = nowcast_local(model, LOG.assign(group=GROUP), "group", AS_OF + 30 * DAY)
    final = np.bincount(GROUP, LOG.sale.notna())
    assert all((found[name] == final).all() for name in ("expected_lower", "expected_conversions", "expected_upper"))
    assert (found["maturity"] == 1).all()


def test_the_bounds_suit_small_counts():
    mean = np.geomspace(1e-4, 300, 200)
    lower, upper = PendingCount(mean, mean, np.full(200, np.inf)).bounds()
    held = stats.poisson.cdf(upper, mean) - stats.poisson.cdf(np.ceil(lower) - 1, mean)
    assert held.min() > 0.93
    assert held[mean > 30].max() < 0.97
    assert ((lower >= 0) & (lower <= mean) & (mean <= upper)).all()
    # Two clicks, each as likely as not to convert.
    assert PendingCount(np.array([1.0]), np.array([0.5]), np.array([2.0])).bounds() == (0, 2)


def test_each_calendar_lag_has_its_conversions_and_each_band_expects_what_a_true_model_sees():
    log = make_log(60_000, delays="weibull")
    triangle = triangle_of(fit_local(log, as_of=AS_OF), log, np.zeros(len(log), int))
    observed, expected = np.asarray(triangle.observed.sum(axis=0)), triangle.expected.sum(axis=0)
    lag = (log.sale // DAY - log.click // DAY)[log.sale <= AS_OF].astype(int)
    assert observed[0].tolist() == np.bincount(lag, minlength=32).tolist()
    assert (np.abs(triangle.calendar.by_band(observed[:, :-1])[0] - expected) < 3.5 * np.sqrt(expected)).all()
    assert triangle.clicks[triangle.segment == 1].sum() == (log.campaign == "b").sum()


@pytest.mark.parametrize(("days", "lowest", "highest"), [(12, 0.93, 1), (60, 0.94, 0.99)])
@pytest.mark.simulation
def test_the_bounds_cover_the_last_weeks_final_counts(days, lowest, highest):
    weeks, as_of = [], START + days * DAY
    for seed in range(40):
        log = make_log(250 * days, seed, days=days)
        found, _ = nowcast_local(fit_local(log, as_of=as_of, delay_model="exponential"), log, "day", as_of)
        weeks.append(found.assign(final=log.sale.groupby(log.click // DAY).count().to_numpy())[-7:])
    found = pd.concat(weeks)
    assert lowest <= found.final.between(found.expected_lower, found.expected_upper).mean() <= highest
    assert (found.expected_upper - found.expected_lower).sum() < 7 * np.sqrt(found.pending).sum() * (1 + (days < 30))
