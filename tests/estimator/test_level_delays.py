"""Each level's own delay: the learnt ridges, and what they add to the standard errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import START, fit_local, make_log, scores

from convprob_spark.durations import DAY
from convprob_spark.estimator.delay import spread
from convprob_spark.estimator.delay.spread import PRIOR_RIDGE, learn_level_ridges
from convprob_spark.estimator.solvers.objective import Ridge
from convprob_spark.events.columns.raw import Columns
from convprob_spark.report.model.page import model_page

COLUMNS = Columns((), ("campaign",))
OLD = {"a": (40, 900, 0.5, 5), "b": (40, 800, 0.2, 3), "c": (40, 700, 0.75, 8)}


def campaigns(seed, **levels):
    """Each level is its days, its daily clicks, the share of slow conversions, and their mean delay. All convert 5%."""
    random, parts = np.random.default_rng(seed), []
    for name, (days, daily, slow, mean) in levels.items():
        click = START - random.uniform(0, days * DAY, days * daily).round()
        delay = random.exponential(np.where(random.random(len(click)) < slow, mean, 0.04) * DAY).round()
        sale = np.where((random.random(len(click)) < 0.05) & (delay < 30 * DAY), click + delay, np.nan)
        parts.append(pd.DataFrame({"campaign": name, "click": click, "sale": sale}))
    return pd.concat(parts, ignore_index=True)


def fit(log, **settings):
    return fit_local(log, COLUMNS, as_of=START, **settings)


def last_z(model):
    return model.coefficients[-1] / model.variances[-1] ** 0.5


def learnt_spreads(*bands):
    """Each band is its levels' true effects, and the information on each."""
    thetas, covariances = [], []
    for effects, information in bands:
        columns = (slice(1, len(effects)),)
        design = np.column_stack([np.ones(len(effects)), np.eye(len(effects))[:, 1:]])
        ridge = Ridge(np.append(1e-9, np.full(len(effects) - 1, PRIOR_RIDGE)), columns).matrix()
        covariances.append(np.linalg.inv(information * design.T @ design + ridge))
        thetas.append(covariances[-1] @ design.T @ (information * np.asarray(effects)))
    return learn_level_ridges(thetas, tuple(covariances), columns)[:, 0] ** -0.5


@pytest.mark.parametrize("truth", [0.15, 0.5, 2.0])
def test_many_levels_show_their_spread(truth):
    random = np.random.default_rng(0)
    effects = random.normal(0, truth, 400) + random.normal(0, 0.1, 400)
    assert learnt_spreads((effects, 100)) == pytest.approx(truth, rel=0.15)


def test_the_commonest_levels_say_as_much_as_all(monkeypatch):
    band = np.random.default_rng(0).normal(0, 0.5, 400), 100
    some = learnt_spreads(band)
    monkeypatch.setattr(spread, "_MAX_LEVELS", 400)
    assert some == pytest.approx(learnt_spreads(band), rel=0.05)


def test_without_evidence_the_spread_is_the_priors_and_two_equal_levels_hardly_lower_it():
    assert learnt_spreads(([0, 0], 0)) == pytest.approx(0.95, abs=0.05)
    assert 0.5 < learnt_spreads(([0, 0], 1000))[0] < 0.7


def test_a_band_without_evidence_follows_the_others_in_part():
    effects = np.random.default_rng(0).normal(0, 1, 50)
    alike, apart = (learnt_spreads((size * effects, 1000), (0 * effects, 0))[1] for size in (0.1, 2))
    assert 0.3 < alike < 0.5
    assert 1.2 < apart < 1.8


@pytest.mark.parametrize(
    ("days", "daily", "slow", "settings"),
    [
        (3, 1000, 1, {}),
        (7, 1000, 1, {"delay_model": "weibull"}),
        (7, 1000, 1, {"estimator": "dfm"}),
        (14, 2000, 0.5, {}),
        (7, 1500, 0.5, {}),
    ],
    ids=["exponential", "weibull", "dfm", "late band", "tail"],
)
@pytest.mark.simulation
def test_a_slower_variant_with_an_equal_rate_is_not_called_worse(days, daily, slow, settings):
    logs = [campaigns(seed, a=(days, daily + 1, slow, 2), b=(days, daily, slow, 6)) for seed in range(10)]
    learnt, fixed = (sum(abs(last_z(fit(log, delay_l2=l2, **settings))) > 1.96 for log in logs) for l2 in (None, 10))
    assert learnt <= 1
    assert fixed >= 3


def test_a_weibull_that_stands_in_for_a_spike_and_a_tail_is_cautious():
    logs = [campaigns(seed, a=(3, 361, 0.5, 2), b=(3, 360, 0.5, 6)) for seed in range(20)]
    assert np.mean([last_z(fit(log, delay_model="weibull")) ** 2 for log in logs]) < 1.3


def test_a_slow_launch_is_expected_to_stay_slow_and_its_interval_holds():
    logs = [campaigns(seed, **OLD, new=(3, 2000, 0.85, 8)) for seed in range(8)]
    found = pd.concat([scores(fit(log), log.tail(1), START) for log in logs])
    assert found.p_conversion.mean() == pytest.approx(0.05, rel=0.2)
    assert ((found.p_lower < 0.05) & (found.p_upper > 0.05)).all()


def test_a_band_that_a_level_has_not_reached_follows_the_one_before_with_a_wide_variance():
    model = fit(campaigns(0, **OLD, new=(3, 2000, 0.85, 8)))
    before, late = (band.coefficients[3] - band.coefficients[1:3].sum() / 3 for band in model.delay.bands[-2:])
    assert 3.7 * DAY < model.delay.family.splits[-1] < 6 * DAY
    assert late > before > 0.5
    assert 3 < model.delay_covariance[-1][3, 3] < 8


def test_a_wide_model_knows_as_little_of_a_launch_as_an_exact_one():
    log = campaigns(0, **OLD, d=(40, 600, 0.4, 4), new=(3, 2000, 0.6, 5))
    exact, wide, fixed = fit(log), fit(log, max_exact_terms=4), fit(log, max_exact_terms=4, delay_l2=10)
    assert wide.covariance is None
    assert wide.variances[-1] ** 0.5 == pytest.approx(exact.variances[-1] ** 0.5, rel=0.4)
    assert wide.variances[-1] > 4 * fixed.variances[-1]


def test_an_earlier_model_narrows_the_tails_of_the_levels_that_it_knows():
    log = campaigns(1, a=(5, 900, 0.5, 5), b=(5, 800, 0.2, 3), new=(5, 700, 0.5, 5))
    tail = fit(log, prior=fit(campaigns(0, **OLD))).delay_covariance[-1]
    assert tail[2, 2] > 2 * tail[1, 1] > 0


def test_learning_takes_no_pass_and_leaves_a_model_of_numbers_alone():
    log, numbers = make_log(delays="spike-tail"), Columns(("price",), ())
    assert fit_local(log).metadata.passes <= fit_local(log, delay_l2=10).metadata.passes
    assert_allclose(fit_local(log, numbers).delay.theta, fit_local(log, numbers, delay_l2=10).delay.theta, rtol=0)


def test_a_number_keeps_its_effect_in_the_last_band():
    log = campaigns(0, a=(40, 2000, 0.5, 2), b=(40, 1000, 0.5, 2))
    log["price"] = np.random.default_rng(1).normal(size=len(log)) + (log.sale - log.click > 8 * DAY)
    before, late = fit_local(log, Columns(("price",), ("campaign",)), as_of=START).delay.bands[-2:]
    assert late.coefficients[1] == pytest.approx(before.coefficients[1], abs=0.1)


def test_the_report_says_that_the_ridge_was_learnt():
    assert b">learnt<" in model_page(fit_local(make_log()))


def test_the_param_is_a_number_that_counts_only_when_it_is_given():
    from convprob_spark import ConversionEstimator

    stage = ConversionEstimator()
    assert stage.getDelayL2() == 10
    assert stage.copy(stage.extractParamMap())._options().delay_l2 is None
    assert stage.copy().setDelayL2(10)._options().delay_l2 == 10
    assert stage._setDefault(delayL2=10.0)._options().delay_l2 == 10  # As when an earlier release's stage is loaded.
