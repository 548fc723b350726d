"""``ConversionModel.nowcast`` and ``convprob nowcast``."""

import csv
from datetime import datetime, timezone

import numpy as np
import pandas as pd
import pytest
from support import NOWCAST_COLUMNS as COLUMNS
from support import OPTIONS, PROJECT, START, estimator, fit_local, make_log, nowcast_local, scores, to_spark

from convprob_spark import ConversionModel, InputError, Model
from convprob_spark.durations import DAY
from convprob_spark.ml.model import fitted_of
from convprob_spark.workflows.models import TrainedModel

AS_OF = START + 40 * DAY
LOG = make_log(1500)


def model_of(fitted, **params):
    return estimator(**params)._copyValues(ConversionModel(fitted))


@pytest.fixture(scope="module")
def fitted():
    return fit_local(LOG, as_of=AS_OF, delay_model="weibull")


def collected(frame):
    return pd.DataFrame(frame.collect(), columns=frame.columns)


def assert_same(found, expected):
    np.testing.assert_allclose(found[list(COLUMNS)].astype(float), expected[list(COLUMNS)], atol=1e-9)


def test_groups_add_up_across_partitions_by_the_models_own_days(spark, fitted):
    shop = pd.Series(["x", "y", None], dtype=object)[LOG.index % 5 % 3].to_numpy()
    log = LOG.assign(weight=1.0 + LOG.index % 3, shop=shop, day="x")
    model = model_of(fitted, weightCol="weight", timezone="Asia/Kolkata", asOf=AS_OF, where="no such SQL")
    with pytest.warns(UserWarning) as caught:
        found = collected(model.nowcast(to_spark(spark, log).repartition(3), by=["day", "SHOP"]))
    assert all(any(part in str(each.message) for each in caught) for part in ("write DAY", "does not inherit"))
    assert list(found.columns) == ["day", "shop", *COLUMNS, "as_of"]
    assert found.as_of[0].to_pydatetime().timestamp() == AS_OF

    expected, _ = nowcast_local(fitted, log, ["day", "shop"], AS_OF, weight="weight", timezone="Asia/Kolkata")
    log = log[log.click <= AS_OF].fillna({"shop": ""})
    days = pd.to_datetime(log.click, unit="s", utc=True).dt.tz_convert("Asia/Kolkata").dt.date
    clicks = log.weight.groupby([days, log.shop]).sum()
    assert list(zip(found.day, found.shop.fillna(""), found.clicks, strict=True)) == [
        (*keys, count) for keys, count in clicks.items()
    ]
    assert_same(found, expected)
    assert found.pending.sum() == pytest.approx(scores(fitted, log, AS_OF).p_pending @ log.weight, rel=0.1)
    assert found.conversions.sum() == (log.sale <= AS_OF) @ log.weight


def test_a_model_of_format_1_gives_one_total_without_bounds(spark):
    model = ConversionModel.load(str(PROJECT / "tests/model/format-1/weibull"))
    with pytest.warns(UserWarning, match="bounds are null.*Fit it again"):
        (total,) = model.nowcast(to_spark(spark, LOG), by=[]).collect()
    assert total.pending == pytest.approx(scores(fitted_of(model), LOG, LOG.click.max()).p_pending.sum())
    assert (total.clicks, total.expected_lower, total.rate_upper) == (len(LOG), None, None)


def test_what_cannot_be_nowcast_is_refused(spark, fitted):
    clicks = to_spark(spark, LOG.assign(clicks=1)).selectExpr("*", "array(1) AS tags")
    model = model_of(fitted)
    for by, message in [
        ("campain", 'no column "campain". The nearest: "campaign"'),
        (["device", "Device"], "twice"),
        ("clicks", 'its own "clicks"'),
        ("tags", "is of type array"),
        (clicks.device, "a list of names"),
    ]:
        with pytest.raises(InputError, match=message):
            model.nowcast(clicks, by)
    for other, frame, sales, message in [
        (model_of(fitted.naive()), clicks, None, "naive model"),
        (model_of(fitted, keyCol="id"), clicks.drop("sale"), None, "Pass that table"),
        (model, clicks, clicks, "needs `keyCol`"),
        (model, spark.readStream.format("rate").load(), None, "is a stream"),
        (model_of(fitted, asOf=START - DAY), clicks, None, "no click with readable times by 2023"),
    ]:
        with pytest.raises(InputError, match=message):
            other.nowcast(frame, conversions=sales)


def test_the_command_joins_filters_counts_bad_rows_and_writes_no_formula(convprob, fitted, tmp_path):
    names = ["+cmd", "-1", "=1+1", "@x", "a;=b", "plain-name"]
    log = LOG.assign(id=LOG.index, **{"=name": np.array(names)[LOG.index % 6]})
    log[["id", "sale"]].dropna().to_csv(tmp_path / "sales.csv", index=False)
    log.drop(columns="sale").to_csv(tmp_path / "clicks.csv", index=False)
    with open(tmp_path / "clicks.csv", "a") as file:
        file.write(f"{START},dear,1,a,desk,0.5,-7,@x\n{START},5,1\n")
    Model(TrainedModel(fitted, OPTIONS.updated(key="id", where="campaign = 'a'"))).save(tmp_path / "model")

    result = convprob(
        *("nowcast", "--model", tmp_path / "model", "--input", tmp_path / "clicks.csv", "--by", "=name"),
        *("--conversions", tmp_path / "sales.csv", "--where", "device = 'desk'", "--output", tmp_path / "out.csv"),
    )
    log = log[log.device == "desk"]
    expected = nowcast_local(fitted, log, ["=name"])[0]
    expected.loc[names.index("@x"), "set_aside"] = 1
    heading, malformed, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert heading == ["'=name", *COLUMNS, "as_of"]
    assert [row[0] for row in rows] == ["'+cmd", "-1", "'=1+1", "'@x", "a;'=b", "plain-name"]
    assert_same(pd.DataFrame(rows, columns=heading), expected)
    assert [malformed[heading.index(name)] for name in ("'=name", "expected_rate", "set_aside")] == ["", "", "1"]

    latest = datetime.fromtimestamp(log.click.max(), timezone.utc).isoformat()
    assert f"As of {latest}, {len(log)} clicks have {expected.conversions.sum():.0f} conversions" in result.stdout
    assert "2 rows are counted in set_aside" in result.stderr
