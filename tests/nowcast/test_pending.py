"""The distributions of pending conversions and value, against draws from what they stand for."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from convprob_spark.nowcast.distributions import PendingCount, PendingValue


@pytest.mark.parametrize("mean", [0.5, 4.0, 60.0])
def test_the_chance_of_a_count_is_scipys(mean):
    least, shape = np.linspace(-1, 3 * mean + 3, 40), 20
    count = PendingCount(np.full(40, mean), np.full(40, mean + mean**2 / shape), np.full(40, np.inf))
    truth = stats.nbinom(shape, shape / (shape + mean))
    assert count.chance_of(least) == pytest.approx(truth.sf(np.ceil(least) - 1))
    assert count.chance_of_none(np.ones(40)) == pytest.approx(truth.pmf(0))
    for variance, truth in ((mean, stats.poisson(mean)), (mean * (1 - mean / 100), stats.binom(100, mean / 100))):
        found = replace(count, variance=np.full(40, variance)).chance_of(least)
        assert found == pytest.approx(truth.sf(np.ceil(least) - 1), abs=1e-5)


@pytest.mark.parametrize(("orders", "spread"), [(0.3, 1.0), (3, 0.5), (3, 1.2), (50, 1.2)])
def test_the_bounds_of_a_value_hold_a_sum_of_heavy_tailed_orders(orders, spread):
    random = np.random.default_rng(0)
    counts = random.poisson(orders, 20_000)
    values = random.lognormal(-(spread**2) / 2, spread, counts.sum())
    totals = np.bincount(np.repeat(np.arange(len(counts)), counts), values, len(counts))
    pending = PendingValue(*(np.array([x]) for x in (orders, orders * np.exp(spread**2), np.exp(-orders))))
    lower, upper = pending.bounds()
    assert 0.945 < np.mean((totals >= lower) & (totals <= upper)) < 0.985
    assert pending.chance_of(np.array([1.5 * orders])) == pytest.approx(np.mean(totals >= 1.5 * orders), abs=0.03)


@given(st.floats(0, 1e6), st.floats(0, 1e12), st.floats(0, 1), st.floats(-10, 1e7))
def test_bounds_hold_the_mean_and_a_chance_is_a_probability(mean, variance, nothing, least):
    mean, variance, nothing, least = (np.array([x]) for x in (mean, variance, nothing, least))
    for pending in PendingValue(mean, variance, nothing), PendingCount(mean, variance, 2 * mean):
        lower, upper = pending.bounds()
        assert 0 <= lower <= mean <= upper < np.inf
        assert 0 <= pending.chance_of(least + 1) <= pending.chance_of(least) <= 1
