import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import Dense
from scipy.special import expit
from support import START, estimator, make_log, to_spark

from convprob_spark import InputError
from convprob_spark.backends.spark import batches
from convprob_spark.ml.model import fitted_of

LOG = make_log(1500)
SCORES = ["p_conversion", "p_se", "p_lower", "p_upper"]


def collected(frame):
    return pd.DataFrame(frame.collect(), columns=frame.columns)


@pytest.fixture(scope="module")
def model(spark):
    return estimator(delayModel="exponential", asOf=int(LOG.click.max())).fit(to_spark(spark, LOG))


@pytest.mark.parametrize("arrow_udfs", [True, False])
def test_scores_follow_the_formulae(spark, model, monkeypatch, arrow_udfs):
    if not arrow_udfs:
        monkeypatch.setattr(batches, "add_by_udf", batches.add_by_map)
    found = collected(model.transform(to_spark(spark, LOG).repartition(3))).sort_values(["click", "price"])
    assert list(found.columns) == [*LOG.columns, *SCORES, "p_pending"]
    pd.testing.assert_frame_equal(
        found[LOG.columns].reset_index(drop=True), LOG.sort_values(["click", "price"], ignore_index=True)
    )

    dense, fitted = Dense(found), fitted_of(model)
    eta, error = dense.x @ fitted.coefficients, np.sqrt(((dense.x @ fitted.covariance) * dense.x).sum(axis=1))
    p, maturity = expit(eta), dense.weibull_maturity(fitted.delay.theta)
    expected = [p, p * (1 - p) * error, expit(eta - 1.959964 * error), expit(eta + 1.959964 * error)]
    assert_allclose(found[SCORES], np.column_stack(expected), atol=1e-8)
    assert_allclose(found.p_pending, ~dense.y * p * (1 - maturity) / (1 - p * maturity), atol=1e-10)
    assert dense.y.sum() + found.p_pending.sum() == pytest.approx(model.summary.to_dict()["expected_conversions"])


def test_new_clicks_are_aged_from_their_own_latest_or_a_given_as_of(spark, model):
    later = to_spark(spark, LOG.assign(click=LOG.click + 10**7, sale=LOG.sale + 10**7))
    total = collected(model.transform(to_spark(spark, LOG))).p_pending.sum()
    assert collected(model.transform(later)).p_pending.sum() == pytest.approx(total)
    assert collected(model.transform(later, {model.asOf: START + 10**8})).p_pending.sum() == 0


def test_without_times_there_is_no_p_pending(spark, model):
    untimed = to_spark(spark, LOG).drop("click", "sale")
    assert model.transform(untimed).columns == [*untimed.columns, *SCORES]
    assert model.transform(untimed.limit(0)).collect() == []


def test_a_row_that_cannot_be_scored_is_kept_with_nulls(spark, model):
    rows = [("50", "3", "a", "phone", START, None), ("dear", "3", "a", "phone", START, None)]
    rows.append(("50", "3", "a", "phone", START, "garbled"))
    schema = "price string, visits string, campaign string, device string, click long, sale string"
    found = collected(model.transform(spark.createDataFrame(rows, schema)))
    assert found.price.tolist() == ["50", "dear", "50"]
    assert found.p_conversion.isna().tolist() == [False, True, False]
    assert found.p_pending.isna().tolist() == [False, True, True]


def test_a_missing_covariate_or_a_taken_name_is_refused(spark, model):
    clicks = to_spark(spark, LOG)
    with pytest.raises(InputError, match='no column "price"'):
        model.transform(clicks.drop("price"))
    with pytest.raises(InputError, match='already has "p_conversion"'):
        model.transform(model.transform(clicks))
