"""Fits on Spark, beside the same log's fit in process."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from support import START, assert_same_fit, estimator, fit_local, make_log, to_spark

from convprob_spark import ConvergenceError, InputError
from convprob_spark.durations import DAY
from convprob_spark.events.columns.raw import Columns

pytestmark = pytest.mark.usefixtures("nothing_stays_cached")
LOG = make_log(2000)


def fit(frame, **params):
    return estimator(**params).fit(frame).summary.to_dict()


@pytest.fixture(scope="module")
def clicks(spark):
    return to_spark(spark, LOG)


@pytest.mark.parametrize("delay_model", ["exponential", "weibull", "piecewise"])
def test_each_delay_model(clicks, delay_model):
    assert_same_fit(fit(clicks, delayModel=delay_model), fit_local(LOG, delay_model=delay_model))


def test_order_and_partitions_even_empty_ones(clicks):
    assert_same_fit(fit(clicks.orderBy("price").coalesce(1)), fit_local(LOG))
    assert_same_fit(fit(clicks.repartition(7, "campaign")), fit_local(LOG))


def test_as_of_window_where_and_weight(spark):
    log, as_of = LOG.assign(weight=LOG.visits % 3), START + 30 * DAY
    found = fit(to_spark(spark, log), asOf=as_of, window="14d", where="price > 40", weightCol="weight")
    known = log[(log.price > 40) & (log.click <= as_of)]
    repeated = known.loc[known.index.repeat(known.weight)].drop(columns="weight")
    assert_same_fit(found, fit_local(repeated, as_of=as_of, window=14 * DAY))


def test_a_delay_column(clicks):
    delayed = clicks.withColumn("lag", F.coalesce(F.col("sale") - F.col("click"), F.lit(-1))).drop("sale")
    assert_same_fit(fit(delayed, conversionTimeCol=None, conversionDelayCol="lag"), fit_local(LOG))


def test_conversions_in_a_second_table(spark):
    log = LOG.assign(id=LOG.index)
    sales = log.dropna()[["id", "sale"]]
    strays = pd.DataFrame({"id": [0, None], "sale": [START - 1.0, START]})
    sales = pd.concat([sales, sales.assign(sale=sales.sale + 60), strays])
    found = fit(to_spark(spark, log.drop(columns="sale")), conversions=to_spark(spark, sales), keyCol="id")
    assert_same_fit(found, fit_local(LOG))
    assert found["warnings"][0].startswith("1 of the conversions have no key")
    assert "of the conversions have a duplicate key" in found["warnings"][1]
    assert found["warnings"][2].startswith("For 1 of the clicks, the key has a conversion from before")


def test_odd_column_names(clicks):
    renamed = clicks.toDF("Click Time", "a.b", "`visits`", "kämpagne", "delay", "fault", "sale")
    found = fit(
        renamed, clickTimeCol="click time", numericCols=["a.b", "`visits`"], categoricalCols=["kämpagne", "delay"]
    )
    expected = fit_local(LOG).metadata.expected_conversions
    assert found["expected_conversions"] == pytest.approx(expected)


def test_many_levels_are_counted_by_a_shuffle_and_fitted_without_a_hessian(spark):
    log = make_log(60_000)
    log["page"] = np.where(log.index % 2, log.index, log.index % 6400)
    found = fit(to_spark(spark, log), numericCols=["price"], categoricalCols=["page"], minCount=4, estimator="naive")
    assert len(found["coefficients"]) == 2 + 3200
    expected = fit_local(log, Columns(("price",), ("page",)), min_count=4, estimator="naive")
    assert_same_fit(found, expected, 1e-4)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"categoricalCols": ["campain"]}, 'no column "campain". The nearest: "campaign"'),
        ({"clickTimeCol": "zzz"}, 'no column "zzz". It has: "click", "price"'),
        ({"conversionDelayCol": "p"}, "exactly one of"),
        ({"keyCol": "p"}, "go together"),
        ({"numericCols": ["price"], "categoricalCols": ["price"]}, "named twice"),
        ({"numericCols": ["sale"]}, "is the conversion"),
        ({"where": "prize > 1"}, "`where` .* cannot be used"),
        ({"where": "price < 0"}, "no clicks"),
        ({"where": "sale is null"}, "no conversions"),
        ({"asOf": "2001-01-01"}, "no clicks by the as-of"),
        ({"conversionTimeCol": "device", "categoricalCols": []}, 'unreadable conversion time in column "device"'),
    ],
)
def test_bad_input(clicks, params, message):
    with pytest.raises(InputError, match=message):
        fit(clicks, **params)


def test_dates_written_as_numbers_are_not_taken_for_seconds(spark):
    log = LOG.assign(click=20240101 + LOG.index % 28, sale=np.where(LOG.index % 5, -1, 20240129))
    with pytest.raises(InputError, match="could be dates or counts"):
        fit(to_spark(spark, log))


def test_a_spreadsheets_days_are_not_taken_for_seconds(spark):
    serials = to_spark(spark, LOG.assign(click=25_569 + LOG.click / DAY, sale=25_569 + LOG.sale / DAY))
    with pytest.raises(InputError, match="`timeUnit` d"):
        fit(serials)
    expected = fit_local(LOG).metadata.expected_conversions
    assert fit(serials, timeUnit="d")["expected_conversions"] == pytest.approx(expected, rel=1e-5)


def test_a_fit_that_fails_late_releases_its_blocks(clicks):
    with pytest.raises(ConvergenceError, match="campaign=d"):
        fit(clicks, where="campaign != 'd' or sale is null", l2=0)
