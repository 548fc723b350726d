import numpy as np
import pandas as pd
import pytest
from support import START, assert_same_fit, fit_local, make_log

from convprob_spark.durations import DAY

pytestmark = pytest.mark.parametrize("delay_model", ["auto", "exponential", "weibull", "piecewise"])
LOG = make_log(2000, delays="weibull")


def test_row_order_and_blocks(delay_model):
    shuffled = LOG.sample(frac=1, random_state=1)
    assert_same_fit(fit_local(LOG, delay_model=delay_model), fit_local(shuffled, parts=13, delay_model=delay_model))


def test_nothing_after_the_as_of_reaches_the_fit(delay_model):
    as_of = START + 35 * DAY
    known = LOG[LOG.click <= as_of].assign(sale=lambda log: log.sale.where(log.sale <= as_of))
    future = LOG[LOG.click > as_of].assign(price=1e6, campaign="new", visits=np.inf)
    late = known.assign(sale=known.sale.fillna(as_of + 0.001))
    with_future = fit_local(pd.concat([late, future]), as_of=as_of, delay_model=delay_model)
    without = fit_local(known, as_of=as_of, delay_model=delay_model)
    assert_same_fit(with_future, without, 1e-10)
    assert with_future.metadata.warnings == without.metadata.warnings


def test_a_weight_is_a_repeat(delay_model):
    log = LOG.assign(weight=np.random.default_rng(2).integers(0, 4, len(LOG)))
    log.loc[:3, ["campaign", "weight"]] = "small", 3  # Four rows, but twelve clicks: over --min-count.
    repeated = log.loc[log.index.repeat(log.weight)].drop(columns="weight")
    assert_same_fit(fit_local(log, delay_model=delay_model), fit_local(repeated, delay_model=delay_model))


def test_the_origin_of_time_and_the_scale_of_a_number(delay_model):
    moved = LOG.assign(click=LOG.click - START, sale=LOG.sale - START, price=20_000 + LOG.price / 8)
    one, other = (fit_local(log, delay_model=delay_model) for log in (LOG, moved))
    np.testing.assert_allclose(one.coefficients, other.coefficients, atol=1e-7)
    np.testing.assert_allclose(one.covariance, other.covariance, atol=1e-8)
