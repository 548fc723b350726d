"""Delay effects by band, and logs whose times are dates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import START, fit_local, make_log, scores

from convprob_spark.durations import DAY

AS_OF = START + 45 * DAY


def test_a_covariate_may_speed_up_the_first_hours_and_leave_the_weeks_alone():
    log, random = make_log(120_000), np.random.default_rng(1)
    is_quick = random.random(len(log)) < 0.7
    quick = random.exponential(np.where(log.device == "desk", 60, 1200))
    delay = np.rint(np.where(is_quick, quick, np.minimum(random.exponential(6 * DAY, len(log)), 30 * DAY)))
    log = log.assign(sale=(log.click + delay).where(log.sale.notna()))

    pending = scores(fit_local(log, as_of=AS_OF), log, AS_OF).p_pending
    assert_allclose(pending.groupby(log.device).sum(), (log.sale > AS_OF).groupby(log.device).sum(), rtol=0.15)
    one_band = scores(fit_local(log, as_of=AS_OF, delay_l2=0), log, AS_OF).p_pending
    assert one_band[log.device == "desk"].sum() < 0.7 * pending[log.device == "desk"].sum()


def test_the_delay_is_the_same_whichever_level_is_the_reference():
    """The commonest level is the reference. Clicks that never convert change which that is, and not the delays."""
    log = make_log(delays="spike-tail")
    more = log.loc[log.index[(log.campaign == "d") & log.sale.isna()].repeat(20)]
    one, other = (fit_local(each, delay_model="piecewise") for each in (log, log.merge(more, how="outer")))
    assert [model.covariates.categoricals[0].levels[0] for model in (one, other)] == ["a", "d"]

    def late_effects(model):
        column, group = model.covariates.level_groups()[0]
        effects = group.level_effects(model.delay.bands[-1].coefficients)[column.positions(list("abcd"))]
        return effects - effects[0]

    assert_allclose(late_effects(one), late_effects(other), atol=2e-3)


@pytest.mark.parametrize("hour", [0, 23.99])
@pytest.mark.parametrize("family", ["weibull", "piecewise"])
def test_a_log_of_dates_expects_what_comes_after_its_last_date(family, hour):
    log = make_log(150_000, mean_delay=2)
    log = log.assign(click=log.click // DAY * DAY, sale=log.sale // DAY * DAY)
    as_of = log.click.max() - DAY + round(hour * 3600)
    log = log[log.click <= as_of]
    pending = scores(fit_local(log, as_of=as_of, delay_model=family), log, as_of).p_pending
    assert pending.sum() == pytest.approx((log.sale > as_of).sum(), rel=0.07)
