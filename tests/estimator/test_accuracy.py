"""Fits beside the simulated truth."""

import numpy as np
import pytest
from support import START, assert_same_fit, fit_local, make_log, scores

from convprob_spark.durations import DAY


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("delays", "family"), [("exponential", "exponential"), ("weibull", "weibull"), ("spike-tail", "piecewise")]
)
def test_auto_picks_the_true_family(delays, family, seed):
    assert fit_local(make_log(6000, seed, delays)).delay.family.name == family


@pytest.mark.parametrize("delays", ["exponential", "weibull", "spike-tail"])
def test_the_adjustment_removes_the_bias(delays):
    log = make_log(60_000, delays=delays, days=32, mean_delay=6)
    model = fit_local(log)
    assert (scores(model.naive(), log).p_conversion - log.p).mean() < -0.02
    assert abs((scores(model, log).p_conversion - log.p).mean()) < 0.005
    assert model.metadata.expected_conversions == pytest.approx(log.sale.count(), rel=0.01)
    assert ((log.sale - log.click).dropna() < model.metadata.median_delay).mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("delays", "family"), [("exponential", "exponential"), ("weibull", "weibull"), ("spike-tail", "piecewise")]
)
@pytest.mark.simulation
def test_intervals_cover_the_truth(delays, family):
    covered = []
    for seed in range(100):
        log = make_log(2500, seed, delays, days=30)
        found = scores(fit_local(log, delay_model=family), log)
        covered.append(log.p.between(found.p_lower, found.p_upper).mean())
    assert 0.93 < np.mean(covered) < 0.97


def test_p_pending_is_calibrated():
    log = make_log(60_000)
    as_of = log.click.max()
    pending = scores(fit_local(log), log, as_of).p_pending
    assert (pending[(log.sale <= as_of) | (log.click <= as_of - 30 * DAY)] == 0).all()
    for low, high in ((0, 0.02), (0.02, 0.1), (0.1, 0.25), (0.25, 1)):
        rows = pending.between(low, high, inclusive="right")
        assert abs(log.sale[rows].count() - pending[rows].sum()) < 4 * np.sqrt(pending[rows].sum())


def test_whole_days_are_enough():
    log = make_log(40_000)
    days = log.assign(click=log.click // DAY * DAY, sale=log.sale // DAY * DAY)
    assert fit_local(days).metadata.expected_conversions == pytest.approx(log.sale.count(), rel=0.02)


def test_when_every_conversion_is_instant_there_is_nothing_to_adjust():
    log = make_log()
    model = fit_local(log.assign(sale=log.click.where(log.sale.notna())))
    assert model.metadata.expected_conversions == pytest.approx(model.metadata.conversions, abs=1)


@pytest.mark.parametrize("delay_model", ["auto", "exponential", "weibull", "piecewise"])
@pytest.mark.parametrize("day", [3, 7])
def test_a_young_log_fits_and_warns(day, delay_model):
    model = fit_local(make_log(8000), as_of=START + day * DAY, delay_model=delay_model)
    assert model.metadata.conversions < model.metadata.expected_conversions < model.metadata.clicks
    assert np.linalg.eigvalsh(model.covariance).min() > 0
    assert any("younger than the window" in warning for warning in model.metadata.warnings)


@pytest.mark.parametrize("delays", ["exponential", "weibull", "spike-tail"])
@pytest.mark.simulation
def test_a_log_larger_than_the_samples_takes_few_passes_and_fewer_when_warm(delays):
    log, today = make_log(300_000, delays=delays), START + 44 * DAY
    cold = fit_local(log, as_of=today)
    warm = fit_local(log, as_of=today, previous=fit_local(log, as_of=today - DAY))
    assert_same_fit(cold, warm, 1e-6)
    assert warm.metadata.passes <= min(cold.metadata.passes, 8)
    assert cold.metadata.passes <= 12
