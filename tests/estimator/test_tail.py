"""The constants of a young log's tail. Each has a test that fails if it is removed or far off."""

import numpy as np
import pytest
from scipy import stats
from support import START, WINDOW, fit_local, make_log, one_block, scores

from convprob_spark.durations import DAY
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.delay.piecewise import Piecewise
from convprob_spark.estimator.delay.tail import YoungLog, fit_power, power_law
from convprob_spark.events.columns.raw import Columns

MANY = np.full(3, 10_000)


def log_with(quantile, days, rows=6000, seed=0, rarity=1):
    """A log whose delays, in days, have this quantile function. Each unconverted click has the weight ``rarity``."""
    log = make_log(rows, seed, days=days)
    log["sale"] = (log.click + np.rint(DAY * quantile(np.random.default_rng(1).random(rows)))).where(log.sale.notna())
    return log.assign(sale=log.sale.where(log.sale - log.click <= WINDOW), weight=np.where(log.sale.isna(), rarity, 1))


def fit_young(log, days, delay_model="piecewise", **settings):
    return fit_local(log, as_of=START + days * DAY, delay_model=delay_model, **settings)


def over_truth(model, log):
    return model.metadata.expected_conversions / log.sale.count()


def coverage(model, log):
    scored = scores(model, log)
    return log.p.between(scored.p_lower, scored.p_upper).mean()


def fourth_power(share):
    return 30 * share**4


def test_the_power_is_shrunk_to_zero_only_where_conversions_are_few():
    gains = 2 ** (0.6 * np.arange(3))
    assert fit_power(gains, np.full(3, 200))[1] == pytest.approx(0.6, abs=0.1)
    assert fit_power(gains, np.full(3, 2))[1] < 0.2


def test_the_earliest_doubling_counts_only_where_conversions_are_few():
    after_a_spike = np.array([4.0, 1, 1])
    assert fit_power(after_a_spike, MANY) == pytest.approx((1, 0), abs=0.02)
    assert fit_power(after_a_spike, np.full(3, 20))[1] < -0.15


@pytest.mark.parametrize(("earlier", "last", "power"), [(1.5, 1.5, 0.5), (3, 3, 0), (2, 0.5, -1), (0.8, 0.2, 0.2)])
def test_a_rising_hazard_is_taken_for_a_hump(earlier, last, power):
    assert fit_power(2 ** np.cumsum([0, earlier, last]), MANY)[1] == pytest.approx(power, abs=0.02)


def test_a_wide_lognormal_is_extrapolated_from_its_first_hours():
    log = log_with(stats.lognorm(2.6, scale=1 / 24).ppf, 1 / 12, 40_000, rarity=20)
    assert over_truth(fit_young(log, 1 / 12), log) == pytest.approx(1, abs=0.1)


def test_the_tail_multiplies_the_conversions_by_at_most_ten():
    log = log_with(stats.expon().ppf, 1 / 24, 60_000, rarity=100)
    assert fit_young(log, 1 / 24).metadata.tail.share == pytest.approx(0.9)


def eight_days_old(longest_delay, log_odds):
    """A young log with a known fit: uniform delays, and the same probability for every click."""
    block = one_block(log_with(lambda share: share * longest_delay / DAY, 8, 2000), Columns((), ()))
    delay = Delay(Piecewise(WINDOW, 0.5, longest_delay, ()), np.zeros(1))
    return YoungLog(delay, np.array([log_odds]), block.matrix(), block.weight, block.take(block.converted), 8 * DAY)


def test_doublings_without_conversions_give_a_small_tail():
    assert 0 < power_law(eight_days_old(3600, -1.0)).share < 0.003


def test_clicks_that_are_certain_to_convert_leave_almost_no_tail():
    later = power_law(eight_days_old(8 * DAY, 100.0))
    assert later.share < 0.01 and np.isfinite(later.effects).all()


def test_a_log_without_covariates_gets_a_tail():
    log = log_with(fourth_power, 8)
    assert over_truth(fit_young(log, 8, columns=Columns((), ())), log) == pytest.approx(1, abs=0.1)


def test_the_intervals_cover_a_tail_that_is_far_out_and_still_say_something():
    log = log_with(stats.expon(scale=4).ppf, 8)
    model = fit_young(log, 8)
    scored = scores(model, log)
    assert coverage(model, log) > 0.95
    assert (scored.p_upper - scored.p_lower).median() < 0.65


def test_the_tail_is_less_certain_the_younger_the_log_is():
    hour, day, week = (fit_young(log_with(fourth_power, days, 1000), days).metadata.tail for days in (1 / 24, 1, 8))
    assert hour.spread > 1.2 * day.spread > 1.2**2 * week.spread


def test_a_family_that_ends_too_soon_reports_the_extrapolated_share():
    log = log_with(fourth_power, 8)
    model = fit_young(log, 8, "exponential")
    assert model.metadata.tail.share > 2 * (1 - model.delay.curves(one_block(log).matrix())(8 * DAY).mean())


def test_the_intervals_allow_for_delays_that_have_changed_since_the_prior():
    log = log_with(lambda share: 30 * share**3.4, 8, 20_000)
    model = fit_young(log, 8, prior=fit_local(log_with(fourth_power, 60, 30_000, seed=1)))
    assert coverage(model, log) > 0.95
    assert model.metadata.tail.spread < fit_young(log, 8).metadata.tail.spread / 2


def test_a_priors_second_wave_arrives_when_it_did():
    def waves(share):
        return np.where(share < 0.5, share, 14 + 14 * (share - 0.5))

    log = log_with(waves, 8)
    model = fit_young(log, 8, prior=fit_local(log_with(waves, 60, seed=1)))
    maturity = model.delay.curves(one_block(log).matrix())
    assert [maturity(days * DAY).mean() for days in (11, 22)] == pytest.approx([0.5, 1], abs=0.08)


def test_a_prior_with_almost_no_early_conversions_still_gives_a_fit():
    prior = fit_local(log_with(lambda share: 10 + 10 * share, 60, seed=1), delay_model="weibull")
    log = log_with(lambda share: np.where(share < 0.01, 100 * share, 10 + 10 * share), 2, rarity=10)
    assert fit_young(log, 2, prior=prior).metadata.tail.share == pytest.approx(0.999)
