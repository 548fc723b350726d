import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import START, assert_same_fit, fit_local, make_log, scores, table

from convprob_spark.durations import DAY
from convprob_spark.estimator.steps.warm_start import carry_over
from convprob_spark.events.columns.raw import Columns

LOG = make_log()


def probe(model, **values):
    """The probability of one click, varied in one column."""
    ((name, options),) = values.items()
    return scores(model, LOG.iloc[[0] * len(options)].assign(**{name: options})).p_conversion.tolist()


def test_rare_and_unseen_levels_share_the_pool_and_missing_is_a_level():
    log = LOG.copy()
    log.loc[:59, "campaign"] = [f"rare{i % 12}" for i in range(60)]
    log.loc[60:199, "campaign"] = None
    model = fit_local(log)
    assert {"campaign=(rare)", "campaign=(missing)"} <= set(table(model).index)
    rare, other_rare, unseen, missing, blank, common = probe(model, campaign=["rare1", "rare2", "new", None, "", "a"])
    assert rare == other_rare == unseen
    assert missing == blank
    assert len({rare, missing, common}) == 3
    assert "campaign=rare1" in table(fit_local(log, min_count=5)).index


def test_without_a_pool_an_unseen_level_is_the_commonest():
    unseen, missing, commonest, other = probe(fit_local(LOG), campaign=["new", None, "a", "b"])
    assert unseen == missing == commonest != other


def test_a_missing_number_gets_the_mean_and_an_indicator():
    log = LOG.assign(price=LOG.price.where(LOG.index % 5 > 0))
    by_hand = log.assign(price=log.price.fillna(log.price.mean()), gap=log.price.isna())
    expected = table(fit_local(by_hand, Columns(("price", "visits", "gap")), estimator="naive", l2=0))
    found = table(fit_local(log, Columns(("price", "visits")), estimator="naive", l2=0))
    assert found.index[-1] == "price=(missing)"
    assert_allclose(found, expected, atol=1e-7)

    missing, mean = probe(fit_local(LOG), price=[np.nan, LOG.price.mean()])
    assert missing == pytest.approx(mean)


@pytest.mark.parametrize("l2", [0, 1])
def test_constant_and_empty_columns_change_nothing(l2):
    log = LOG.assign(tenth=0.1, empty=np.nan, country="fr", id=LOG.index)
    model = fit_local(
        log, Columns(("tenth", "price", "empty", "visits"), ("campaign", "country", "id", "device")), l2=l2
    )
    assert_same_fit(model, fit_local(LOG, l2=l2))
    assert 'do not vary, and have no coefficient: "tenth", "empty", "country"' in model.metadata.warnings[0]
    assert 'No level of "id"' in model.metadata.warnings[1]


def test_no_covariates_gives_the_overall_rate():
    model = fit_local(LOG, Columns(), estimator="naive")
    assert scores(model, LOG).p_conversion[0] == pytest.approx((LOG.sale <= LOG.click.max()).mean())


def test_a_warm_start_follows_levels_that_came_and_went():
    old_log = LOG.assign(price=LOG.price.where(LOG.index % 9 > 0))
    new_log = pd.concat([old_log[old_log.campaign != "a"], make_log(500, 1).assign(campaign="e", price=70.0)])
    old, new = fit_local(old_log, as_of=START + 40 * DAY), fit_local(new_log)
    assert_same_fit(fit_local(new_log, previous=old), new, 1e-6)

    carried = carry_over(old.coefficients, old.covariates, new.covariates)
    start = type(new)(new.covariates, carried, None, carried, None, new.metadata)
    assert_allclose(scores(start, new_log).p_conversion, scores(old, new_log).p_conversion, rtol=1e-12)


def test_a_warm_start_from_an_unrelated_model_gives_the_same_fit():
    other = make_log(seed=5, delays="spike-tail").assign(price=lambda log: log.price / 1e4)
    assert_same_fit(fit_local(LOG, previous=fit_local(other, Columns(("price",), ("visits",)))), fit_local(LOG), 1e-6)
