"""The nowcast's sums and bounds, without Spark."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import START, events, fit_local, make_log, scores

from convprob_spark.design.columns import Columns
from convprob_spark.durations import DAY, MICROS
from convprob_spark.model.nowcast import Total, batch_sums, conclude, fit_variance, pending_bounds

AS_OF = START + 45 * DAY
LOG = make_log(2000)
LOG.loc[::9, "price"] = np.nan
GROUP = LOG.index.to_numpy() % 3


def sums(model, log, group, as_of=AS_OF):
    batch = events(log, model.covariates.columns)
    return batch_sums(model, batch, as_of * MICROS, group, group.max() + 1, with_gradient=True)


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
    assert_allclose(found.toarray()[:, len(Total) :], slopes, rtol=1e-5, atol=1e-7)

    joint = np.block([[model.covariance, model.cross_covariance], [model.cross_covariance.T, model.delay_covariance]])
    assert_allclose(fit_variance(model, found[:, len(Total) :]), np.diag(slopes @ joint @ slopes.T), rtol=1e-5)


def test_weights_are_repeats():
    model, weight = fit_local(LOG, as_of=AS_OF, delay_model="weibull"), LOG.index.to_numpy() % 4
    repeated = sums(model, LOG.loc[LOG.index.repeat(weight)], GROUP.repeat(weight))
    assert_allclose(sums(model, LOG.assign(weight=weight), GROUP).toarray(), repeated.toarray())


def test_a_group_past_its_window_is_final():
    model = fit_local(LOG, as_of=AS_OF, delay_model="exponential", delay_sample="open")
    found = conclude(model, sums(model, LOG, GROUP, AS_OF + 30 * DAY))
    final = np.bincount(GROUP, LOG.sale.notna())
    assert all((found[name] == final).all() for name in ("expected_lower", "expected_conversions", "expected_upper"))
    assert (found["maturity"] == 1).all()


def test_the_bounds_suit_small_counts():
    mean = np.geomspace(1e-4, 300, 200)
    lower, upper = pending_bounds(mean, mean, np.full(200, np.inf))
    held = stats.poisson.cdf(upper, mean) - stats.poisson.cdf(np.ceil(lower) - 1, mean)
    assert held.min() > 0.93
    assert held[mean > 30].max() < 0.97
    assert ((lower >= 0) & (lower <= mean) & (mean <= upper)).all()
    # Two clicks, each as likely as not to convert.
    assert pending_bounds(np.array([1.0]), np.array([0.5]), np.array([2.0])) == (0, 2)


def test_the_bounds_cover_the_last_weeks_final_counts():
    """The log is young, so that the fits' uncertainty is a large part of the whole."""
    weeks, as_of = [], START + 12 * DAY
    for seed in range(120):
        log = make_log(3000, seed, days=12)
        model = fit_local(log, Columns(("price",), ("device",)), as_of, delay_model="exponential")
        day = (log.click.to_numpy() - START) // DAY
        found = sums(model, log, day, as_of)
        days = pd.DataFrame(conclude(model, found)).assign(final=np.bincount(day, log.sale.notna()))
        total = found.toarray().T
        by_chance = pending_bounds(total[Total.PENDING], total[Total.CHANCE], total[Total.WAITING])
        weeks.append(days.assign(by_chance=(days.final - days.conversions).between(*by_chance))[-7:])
    days = pd.concat(weeks)
    assert 0.93 <= days.final.between(days.expected_lower, days.expected_upper).mean() <= 0.97
    assert days.by_chance.mean() < 0.93
