"""The constants of the value's fit, against known means. Each has a test that fails if it is removed or far off."""

import numpy as np
import pytest
from support import COLUMNS, WINDOW, events, fit_local, make_log, with_money

from convprob_spark.events.columns.raw import RawCovariates


def error(log):
    """The absolute error of the fitted means of all the eventual conversions, over their true total."""
    model = fit_local(log, delay_model="exponential", min_count=1)
    converted = log.sale.notna().to_numpy()
    matrix = model.covariates.matrix(RawCovariates.from_arrow(events(log), COLUMNS))
    means = model.value.mean(matrix, np.nan_to_num(log.sale - log.click))
    return (means - log.worth)[converted].abs().sum() / log.worth[converted].sum()


def with_noise(log, worth, spread):
    noise = np.random.default_rng(2).gamma(spread**-2, spread**2, len(log))
    return log.assign(worth=worth, value=worth * noise)


def test_rare_levels_are_shrunk_towards_their_mean():
    log, random = make_log(4000), np.random.default_rng(1)
    level = random.integers(0, 400, len(log))
    log = with_noise(log.assign(campaign=level.astype(str)), random.lognormal(0, 0.7, 400)[level], 1)
    assert error(log) < 0.38


def test_the_bands_follow_a_value_that_grows_with_the_delay():
    assert error(with_money(make_log(6000, mean_delay=8))) < 0.08


def test_a_young_logs_unobserved_bands_continue_the_trend():
    log = with_money(make_log(20_000, days=8, mean_delay=8))
    assert error(log) < 0.1


def test_the_bands_follow_a_jump_in_the_value():
    log = make_log(6000, mean_delay=8)
    log = with_noise(log, np.where(log.sale - log.click > WINDOW / 8, 30.0, 10.0), 0.5)
    assert error(log) < 0.1


def test_the_trend_fades_in_the_unobserved_bands():
    steps = np.diff(fit_local(with_money(make_log(20_000, days=4, mean_delay=4))).value.band_effects)
    assert 0 < steps[-1] < 0.7 * steps[-5]


def test_equal_values_give_every_band_that_value():
    log = make_log(2000, days=8).assign(worth=8.0, value=8.0)
    assert error(log) == pytest.approx(0, abs=1e-6)


def test_prices_that_vary_little_keep_their_differences():
    log = make_log(300)
    log = with_noise(log, np.where(log.campaign == "d", 12.0, 10.0), 0.01)
    assert error(log) < 0.004
