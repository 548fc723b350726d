"""``p_label``, from the command, from Python and from the stage."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from support import (
    COLUMNS,
    FLAGS,
    OPTIONS,
    PROJECT,
    START,
    WINDOW,
    estimator,
    fit_local,
    make_log,
    to_spark,
    with_money,
)

import convprob_spark
from convprob_spark import InputError, Model
from convprob_spark.durations import DAY
from convprob_spark.workflows.models import TrainedModel

LOG = make_log(1500).assign(id=range(1500))
AS_OF = START + 40 * DAY


@pytest.fixture(scope="module")
def model():
    return Model(TrainedModel(fit_local(LOG), OPTIONS))


def by_hand(scored, as_of):
    converted = (scored.sale <= as_of) & (scored.sale - scored.click <= WINDOW)
    return scored.p_pending.mask(converted, 1).where(scored.p_pending.notna() & (scored.click <= as_of))


def test_a_label_is_1_or_the_pending_chance_and_null_where_nothing_is_known(convprob, model, tmp_path):
    log = LOG.copy()
    log.loc[:5, ["click", "sale"]] = [
        [AS_OF - DAY, AS_OF],
        [AS_OF - DAY, AS_OF + 1],  # Not known yet.
        [START, START + WINDOW + 1],  # Too late to count.
        [AS_OF + 1, AS_OF + 2],
        [AS_OF - DAY, AS_OF - 2 * DAY],
        [AS_OF - DAY, AS_OF],
    ]
    log.loc[5, "price"] = np.inf
    log.to_parquet(tmp_path / "log.parquet")
    model.save(tmp_path / "model")
    paths = "--model", tmp_path / "model", "--input", tmp_path / "log.parquet", "--output", tmp_path / "scores"
    result = convprob("score", *paths, "--as-of", AS_OF, "--labels")

    scored = pd.read_parquet(tmp_path / "scores").sort_values("id", ignore_index=True)
    assert list(scored.columns[-2:]) == ["p_pending", "p_label"]
    assert (scored.p_label[0], scored.p_label[2]) == (1, 0)
    assert 0 < scored.p_label[1] < scored.p_conversion[1]
    assert scored.p_label[3:6].isna().all()
    np.testing.assert_array_equal(scored.p_label, by_hand(scored, AS_OF))
    assert f"{(log.click > AS_OF).sum()} rows have a null p_label: the click comes after the as-of." in result.stderr


def test_the_labels_add_up_to_the_fits_expected_conversions_and_come_only_when_asked_for(model):
    expected = model.summary.to_dict()["expected_conversions"]
    assert model.score(LOG, labels=True).p_label.sum() == pytest.approx(expected)
    assert "p_label" not in model.score(LOG)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_labels_follow_the_attribution_and_sit_beside_a_value_and_a_history():
    log = with_money(LOG).assign(user=LOG.id % 700)
    sales = log[["user", "sale", "value"]].dropna().query("sale <= @AS_OF")
    clicks = log.drop(columns=["sale", "value"]).query("click <= @AS_OF")
    joined = {"conversions": sales, "key": "user", "attribution": "last-click", "where": "campaign <> 'd'"}
    fitted = convprob_spark.fit(
        clicks, click_time="click", conversion_time="sale", user="user", value="value", **joined
    )
    with pytest.warns(UserWarning, match="Others have no p_pending or p_label"):
        scored = fitted.score(clicks, conversions=sales, labels=True)
    assert list(scored.p_label.isna()) == list(scored.campaign == "d")
    assert scored.p_label.sum() == pytest.approx(fitted.summary.to_dict()["expected_conversions"], rel=0.01)
    assert (scored.p_label == 1).sum() == fitted.summary.to_dict()["conversions"]


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({}, LOG.drop(columns="click"), 'each click\'s time, and the data has no column "click"'),
        ({}, LOG.drop(columns="sale"), 'the conversions so far, and the data has no column "sale"'),
        ({"key": "id"}, LOG.drop(columns="sale"), "Pass that table in `conversions`"),
        ({"key": "id", "conversion_count": "n"}, LOG, "`labels` needs a row for each click"),
        ({}, LOG.assign(p_label=1), 'already has "p_label"'),
    ],
)
def test_labels_that_cannot_be_given_are_refused(model, options, data, message):
    with pytest.raises(InputError, match=message):
        Model(model._trained.with_options(**options)).score(data, labels=True)


def test_labels_is_not_a_columns_name(model):
    with pytest.raises(InputError, match=r'`labels` is "sale"\. Give True or False'):
        model.score(LOG, labels="sale")


def test_a_naive_model_gives_no_labels(convprob_local, tmp_path):
    LOG.to_parquet(tmp_path / "log.parquet")
    given, saved = ("--input", tmp_path / "log.parquet"), tmp_path / "model"
    convprob_local("fit", *given, *FLAGS, "--estimator", "naive", "--output", saved)
    result = convprob_local("score", *given, "--model", saved, "--output", tmp_path / "out", "--labels", exit_code=2)
    assert "a naive model knows nothing of them" in result.stderr
    assert not (tmp_path / "out").exists()


def test_the_stage_adds_labels_and_saves_the_param_only_once_it_is_set(spark, model, tmp_path):
    model.save(tmp_path / "plain")
    stage = convprob_spark.ConversionModel.load(str(tmp_path / "plain"))
    clicks = to_spark(spark, LOG)
    assert "p_label" not in stage.transform(clicks).columns
    assert not estimator().hasParam("labels")
    stage.save(str(tmp_path / "unset"))
    saved = json.loads((tmp_path / "unset/metadata/part-00000").read_text())
    assert "labels" not in saved["paramMap"] | saved["defaultParamMap"]

    stage.setLabels(True).save(str(tmp_path / "set"))
    scored = convprob_spark.ConversionModel.load(str(tmp_path / "set")).transform(clicks).toPandas()
    np.testing.assert_array_equal(scored.p_label, by_hand(scored, LOG.click.max()))
    assert "p_label" not in convprob_spark.load(tmp_path / "set").score(LOG)


def test_lightgbm_is_unbiased_on_the_labels_and_not_on_those_seen(monkeypatch):
    """This runs the example of docs/labels.md."""
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    log = make_log(60_000, mean_delay=8)
    log["sale"] = log.sale.where(log.sale <= log.click.max())
    example = re.search(r"```python\n(.*?)```", (PROJECT / "docs/labels.md").read_text(), re.DOTALL)[1]
    names = {"clicks": log}
    exec(example, names)
    features, lightgbm = names["features"], names["lightgbm"]
    assert list(features) == [*COLUMNS.numeric, *COLUMNS.categorical]
    seen = lightgbm.train(names["settings"], lightgbm.Dataset(features, log.sale.notna()), num_boost_round=50)

    found = log.assign(corrected=names["booster"].predict(features), seen=seen.predict(features))
    assert found.corrected.sum() == pytest.approx(found.p.sum(), rel=0.02)
    assert found.seen.sum() < 0.9 * found.p.sum()
    by_device = found.groupby("device")[["corrected", "p"]].sum()  # The devices have different delays.
    assert list(by_device.corrected) == pytest.approx(list(by_device.p), rel=0.02)
