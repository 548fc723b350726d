"""The parts of the order model, against independent answers."""

import numpy as np
import pytest
from scipy import stats

from convprob_spark.durations import DAY
from convprob_spark.estimator.orders.curve import Curve, band_edges, band_events, band_exposure
from convprob_spark.estimator.steps.orders import REFUND_TAIL, REPEAT_TAIL
from convprob_spark.nowcast.distributions import NetValue, PendingValue
from convprob_spark.nowcast.orders.levels import _SPREADS, Evidence, LevelPrior

WINDOW = 64.0 * DAY


def power_law_curve(oldest, decay, beyond, step=0.0, buyers=40_000):
    """The curve fitted to events whose true total by ``t`` days is ``(t / 64) ** (1 - decay)``."""
    random, edges = np.random.default_rng(0), band_edges(WINDOW, step)
    observed, buyer = random.uniform(0, oldest * DAY, buyers), np.repeat(np.arange(buyers), random.poisson(1, buyers))
    wait = WINDOW * random.random(len(buyer)) ** (1 / (1 - decay))
    observed, wait = (each // step * step if step else each for each in (observed, wait))
    wait = wait[wait <= observed[buyer]]
    sums = band_events(edges, step, wait, np.ones(len(wait))), band_exposure(edges, step, observed, np.ones(buyers))
    return Curve.fit(edges, step, *sums, 1.0, beyond), observed, wait


@pytest.mark.parametrize("step", [0.0, float(DAY)])
def test_a_curve_is_the_nelson_aalen_estimate_and_finds_the_truth(step):
    curve, observed, wait = power_law_curve(200, 0.5, REPEAT_TAIL, step)
    at_risk = len(observed) - np.searchsorted(np.sort(observed), wait)
    assert curve.totals[1:] == pytest.approx([(1 / at_risk)[wait < edge].sum() for edge in curve.edges[1:]], rel=2e-3)
    days = np.array([4.0, 16, 63])
    assert curve.by(days * DAY) == pytest.approx(((days + bool(step)) / 64) ** 0.5, rel=0.03)
    assert curve.error_by(np.array(WINDOW)) < 0.01
    assert curve.by(np.array(-1.0)) == 0


@pytest.mark.parametrize("decay", [0.0, 0.6])
def test_a_young_log_carries_on_its_trend_of_repeat_orders_and_says_how_unsure_that_is(decay):
    curve = power_law_curve(16, decay, REPEAT_TAIL, buyers=200_000)[0]
    assert curve.totals[-1] == pytest.approx(1, rel=0.08)
    assert 0.3 < curve.errors[-1] / (1 - 0.25 ** (1 - decay)) < 0.6
    assert power_law_curve(16, decay, REFUND_TAIL)[0].totals[-1] < 0.85  # Refunds are assumed to die down.


def evidence(observed, expected):
    """The same series at each of the three levels. Each array is by cohort and series."""
    cohort, series = np.indices(observed.shape).reshape(2, -1)
    return Evidence(*(np.repeat(each[:, None] * 1.0, 3, 1) for each in (observed, expected)), cohort, series)


def test_without_drift_a_level_has_the_gamma_posterior_and_the_negative_binomials_likelihood():
    one = evidence(np.array([[3], [9]]), np.array([[2.0], [4.0]]))
    mean, variance = one.levels(LevelPrior(np.full(3, 0.25), np.zeros(3)))
    assert (mean, variance) == (pytest.approx(np.full((3, 2), 16 / 10)), pytest.approx(np.full((3, 2), 1 / 16)))
    reference = stats.nbinom.logpmf(12, 1 / _SPREADS, 1 / (1 + 6 * _SPREADS))
    assert np.diff(one.log_likelihood()[0, :, 0]) == pytest.approx(np.diff(reference))


@pytest.mark.parametrize("step", [0.0, 0.15])
def test_the_drift_between_cohorts_is_learnt(step):
    random, expected = np.random.default_rng(1), np.full((30, 40), 50.0)
    truth = np.exp(random.normal(0, step, expected.shape).cumsum(axis=0)[::-1])
    seen = evidence(random.poisson(expected * truth), expected)
    prior = LevelPrior.of(seen.log_likelihood())
    assert np.sqrt(prior.drift[0]) == pytest.approx(step, abs=0.03)
    mean, variance = seen.levels(prior)
    assert np.mean(np.log(mean[0] / truth.ravel()) ** 2) < 1.5 * variance.mean() < 0.03


@pytest.mark.parametrize(("gain_shape", "loss_shape"), [(50, 50), (3, 20), (20, 3), (1e9, 2), (2, 1e9)])
def test_the_net_values_bounds_and_chances_are_those_of_a_simulated_difference(gain_shape, loss_shape):
    random, parts = np.random.default_rng(0), ((100.0, gain_shape), (130.0, loss_shape))
    gains, losses = (random.gamma(shape, mean / shape, 200_000) for mean, shape in parts)
    both = (PendingValue(np.array([mean]), np.array([mean**2 / shape]), np.zeros(1)) for mean, shape in parts)
    net = NetValue(*both, np.array([np.inf]))
    assert [np.mean(gains - losses < end) for end in net.bounds()] == pytest.approx([0.025, 0.975], abs=0.012)
    for share in (0.1, 0.9):
        assert net.chance_of(np.quantile(gains - losses, [share]))[0] == pytest.approx(1 - share, abs=0.025)
