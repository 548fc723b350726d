"""The nowcast's sums and bounds, without Spark."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag
from support import START, events, fit_local, make_log, nowcast_local, scores

from convprob_spark.durations import DAY, MICROS
from convprob_spark.nowcast.credibility import EDGES
from convprob_spark.nowcast.distributions import PendingCount
from convprob_spark.nowcast.forecast import fit_variance
from convprob_spark.nowcast.sums import DEVELOPMENT, SumsSpec, Total, batch_sums

AS_OF = START + 45 * DAY
LOG = make_log(2000)
LOG.loc[::9, "price"] = np.nan
GROUP = LOG.index.to_numpy() % 3


def sums(model, log, group, as_of=AS_OF, horizon=None):
    batch = events(log, model.covariates.columns)
    return batch_sums(model, batch, as_of * MICROS, group, group.max() + 1, SumsSpec(horizon=horizon))


@pytest.mark.parametrize("family", ["exponential", "weibull", "piecewise"])
def test_the_gradient_is_that_of_the_scored_p_pending(family):
    model = fit_local(LOG, as_of=AS_OF, delay_model=family)
    theta, width = np.concatenate([model.coefficients, model.delay.theta]), len(model.coefficients)

    def pending(theta):
        moved = replace(model, coefficients=theta[:width], delay=replace(model.delay, theta=theta[width:]))
        return np.bincount(GROUP, scores(moved, LOG, AS_OF).p_pending)

    slopes = np.column_stack([pending(theta + step) - pending(theta - step) for step in 1e-5 * np.eye(len(theta))])
    slopes, found = slopes / 2e-5, sums(model, LOG, GROUP)
    assert_allclose(found.toarray()[:, Total.PENDING], pending(theta))
    assert_allclose(found.toarray()[:, len(Total) : -DEVELOPMENT], slopes, rtol=1e-5, atol=1e-7)

    cross = model.cross_covariance
    joint = np.block([[model.covariance, cross], [cross.T, block_diag(*model.delay_covariance)]])
    assert_allclose(
        fit_variance(model, found[:, len(Total) : -DEVELOPMENT]), np.diag(slopes @ joint @ slopes.T), rtol=1e-5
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
    found = sums(model, LOG, GROUP, horizon=horizon).toarray()
    assert_allclose(found[:, Total.PENDING], pending(theta))
    assert_allclose(found[:, Total.CONVERSIONS], np.bincount(GROUP, LOG.sale <= np.minimum(LOG.click + horizon, AS_OF)))
    assert_allclose(found[:, len(Total) : -DEVELOPMENT], slopes / 2e-5, rtol=1e-5, atol=1e-7)


def test_weights_are_repeats():
    model, weight = fit_local(LOG, as_of=AS_OF, delay_model="weibull"), LOG.index.to_numpy() % 4
    repeated = sums(model, LOG.loc[LOG.index.repeat(weight)], GROUP.repeat(weight))
    assert_allclose(sums(model, LOG.assign(weight=weight), GROUP).toarray(), repeated.toarray())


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


def test_the_triangle_expects_of_each_interval_what_a_true_model_sees():
    log = make_log(60_000, delays="weibull")
    row = sums(fit_local(log, as_of=AS_OF), log, np.zeros(len(log), int)).toarray()[0]
    observed, expected = np.split(row[1 - DEVELOPMENT :], 2)
    delay = (log.sale - log.click)[log.sale <= AS_OF]
    assert observed.tolist() == np.diff([0, *((delay <= edge * 30 * DAY).sum() for edge in EDGES)]).tolist()
    assert (np.abs(observed - expected) < 3.5 * np.sqrt(expected)).all()


@pytest.mark.parametrize(("days", "lowest", "highest"), [(12, 0.93, 1), (60, 0.94, 0.99)])
def test_the_bounds_cover_the_last_weeks_final_counts(days, lowest, highest):
    weeks, as_of = [], START + days * DAY
    for seed in range(40):
        log = make_log(250 * days, seed, days=days)
        found, _ = nowcast_local(fit_local(log, as_of=as_of, delay_model="exponential"), log, "day", as_of)
        weeks.append(found.assign(final=log.sale.groupby(log.click // DAY).count().to_numpy())[-7:])
    found = pd.concat(weeks)
    assert lowest <= found.final.between(found.expected_lower, found.expected_upper).mean() <= highest
    assert (found.expected_upper - found.expected_lower).sum() < 7 * np.sqrt(found.pending).sum() * (1 + (days < 30))
