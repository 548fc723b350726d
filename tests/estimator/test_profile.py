"""The aggregates behind the report, beside the same sums taken from rows."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import Dense, jacobian
from scipy.special import expit
from statsmodels.duration.survfunc import SurvfuncRight
from support import START, WINDOW, fit_local, make_log, scores

from convprob_spark.durations import DAY
from convprob_spark.estimator.steps import profile as module
from convprob_spark.estimator.steps.profile import lynden_bell
from convprob_spark.model.saved.format import decode, encode


@pytest.mark.parametrize("estimator", ["bias-adjusted", "dfm", "naive"])
def test_the_counts_are_those_of_the_scored_rows(estimator):
    log = make_log().assign(weight=1 + np.arange(3000) % 2)
    now, fitted = log.click.max(), fit_local(log, parts=3, estimator=estimator)
    model, found = decode(encode(fitted), "model"), scores(fitted, log, now)
    seen = log.sale <= now
    rows = pd.DataFrame({"n": 1, "seen": seen, "p": found.p_conversion, "final": seen + found.p_pending})
    rows = rows.mul(log.weight, axis=0)
    days, line, bands = rows.groupby(log.click // DAY * DAY).sum(), model.profile.timeline, model.profile.calibration
    assert_allclose(line.start, days.index)
    assert_allclose(np.column_stack([line.clicks, line.conversions, line.predicted, line.expected]), days)

    mature = rows[log.click <= now - WINDOW].assign(order=found.p_conversion).sort_values("order").cumsum()
    ends = mature[mature.n.isin(np.cumsum(bands.clicks))]
    assert len(ends) >= 8 and ends.n.iloc[-1] == mature.n.iloc[-1]
    assert_allclose(np.cumsum([bands.conversions, bands.predicted], axis=1).T, ends[["seen", "p"]])
    assert sum(model.profile.stages.values()) == model.metadata.passes


@pytest.mark.parametrize(("sampled", "tolerance"), [(30_000, 0.03), (4000, 0.1)])
def test_the_band_has_chance_and_both_fits(monkeypatch, sampled, tolerance):
    monkeypatch.setattr(module, "_BAND_CLICKS", sampled)
    log = make_log(20_000, days=10)
    model, dense = fit_local(log, delay_model="exponential"), Dense(log)
    by_day = pd.get_dummies(log.click // DAY, dtype=float).to_numpy().T

    def pending(theta):
        p, maturity = expit(dense.x @ theta[:7]), dense.weibull_maturity(theta[7:])
        return ~dense.y * p * (1 - maturity) / (1 - p * maturity)

    theta = np.append(model.coefficients, model.delay.theta)
    joint = np.block([[model.covariance, model.cross_covariance], [model.cross_covariance.T, *model.delay_covariance]])
    q, gradient = pending(theta), by_day @ jacobian(pending, theta)
    variance = by_day @ (q * (1 - q)) + np.diag(gradient @ joint @ gradient.T)
    line = model.profile.timeline
    assert_allclose((line.upper - line.lower)[1:], 2 * 1.96 * np.sqrt(variance[1:]), rtol=tolerance, atol=1)


def test_lynden_bell_is_kaplan_meier_in_reverse_time():
    random = np.random.default_rng(0)
    delay, age, weight = np.floor(random.exponential(6, 900)), random.integers(0, 20, 900), random.integers(1, 3, 900)
    delay, age, weight = (values[delay <= age] for values in (delay, age, weight))
    back, entry = (np.repeat(30 - values, weight) for values in (delay, age + 0.5))
    theirs = SurvfuncRight(back, np.ones(len(back)), entry=entry)
    assert_allclose(lynden_bell(delay, age, weight, 29.5 - theirs.surv_times), theirs.surv_prob, atol=1e-12)


def test_the_two_delay_curves_part_only_under_the_wrong_family():
    log = make_log(20_000, delays="weibull", days=31)

    def gap(family):
        profile = fit_local(log, delay_model=family).profile
        return np.abs(profile.fitted_delay.share - profile.observed_delay.share).max()

    assert gap("weibull") < 0.02 and gap("exponential") > 0.08


@pytest.mark.parametrize(("days", "period"), [(0.1, 60), (2, 3600), (180, DAY), (3000, 7 * DAY)])
def test_its_size_is_bounded_and_a_placeholder_time_does_not_stretch_it(days, period):
    log = make_log(days=days, mean_delay=0.01)
    log.loc[0, ["click", "sale"]] = START // 2, np.nan
    model = fit_local(log, estimator="naive")
    profile = model.profile
    assert profile.period == period and 40 < len(profile.timeline.start) <= 200
    assert len(json.dumps(json.loads(encode(model)["fit"])["profile"])) < 30_000
