"""A model that was fitted with ``user``: its scores, its nowcast, its saved form, and what it refuses."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from support import START, assert_same_fit, estimator, history_by_loop, make_log, to_spark

import convprob_spark
from convprob_spark import InputError
from convprob_spark.durations import DAY
from convprob_spark.events.columns.raw import HISTORY
from convprob_spark.serving import Scorer

COUNT, SECONDS, CONVERTED = HISTORY
LOG = make_log(1500).assign(user=lambda log: (log.index % 500).where(log.index % 11 > 0), id=lambda log: log.index)
KNOWN = history_by_loop(LOG.user, LOG.click, LOG.sale)
FLAGS = "--click-time", "click", "--conversion-time", "sale", "--numeric", "price", "--categorical", "campaign"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(log=LOG, **options):
    names = {"click_time": "click", "conversion_time": "sale", "numeric": "price", "categorical": "campaign"}
    return convprob_spark.fit(log, **{**names, "user": "user", "delay_model": "exponential", **options})


def same_fit(one, other, tolerance=1e-7):
    assert_same_fit(one.summary.to_dict(), other.summary.to_dict(), tolerance)


@pytest.fixture(scope="module")
def model():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fit()


@pytest.fixture(scope="module")
def folder(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("history") / "model"
    model.save(path)
    return path


def test_a_saved_model_scores_as_a_scorer_does_with_plain_inputs(folder):
    scored, scorer = convprob_spark.load(folder).score(LOG), Scorer.load(folder)
    pd.testing.assert_frame_equal(scored[list(HISTORY)], KNOWN)
    assert scorer.columns == ("price", *HISTORY, "campaign")
    np.testing.assert_allclose(scorer.predict_batch(LOG.join(KNOWN)), scored.p_conversion)
    clicks = LOG.join(KNOWN).to_dict("records")
    np.testing.assert_allclose([scorer.predict(click) for click in clicks], scored.p_conversion)
    assert scorer.predict({"price": LOG.price[0], "campaign": LOG.campaign[0]}) == pytest.approx(scored.p_conversion[0])


@pytest.mark.parametrize("wrong", [{COUNT: -1}, {SECONDS: "soon"}, {CONVERTED: 2}])
def test_a_scorer_refuses_an_impossible_history(folder, wrong):
    scorer, click = Scorer.load(folder), {"price": 5, "campaign": "a", COUNT: 1, SECONDS: 60, CONVERTED: True} | wrong
    with pytest.raises(InputError, match=f"{next(iter(wrong))}.* is "):
        scorer.predict(click)
    assert np.isnan(scorer.predict_batch(pd.DataFrame([click]))).all()


def test_the_history_is_saved_apart_from_the_numeric_columns_and_is_reported(model, folder):
    saved = json.loads((folder / "fit/part-00000.json").read_text())
    assert (saved["columns"]["numeric"], saved["history"], len(saved["numerics"])) == (["price"], list(HISTORY), 4)
    assert f"log1p({COUNT})" in str(model.summary) and "--user" in model.summary.to_html()


def test_columns_that_are_given_are_taken_as_they_are(model):
    given, last = LOG.join(KNOWN), LOG.click.nlargest(50).index
    with pytest.warns(UserWarning, match="taken as they are"):
        same_fit(fit(given), model)
    alone = model.score(given.loc[last].drop(columns=["user", "click", "sale"]))
    np.testing.assert_allclose(alone.p_conversion, model.score(LOG).p_conversion[last])
    pd.testing.assert_frame_equal(model.nowcast(given.drop(columns="user")), model.nowcast(LOG))


def test_a_table_of_conversions_and_a_warm_start_give_the_same_fit(model):
    clicks, sales = LOG.drop(columns="sale"), LOG[["id", "sale"]].dropna()
    joined = fit(clicks, conversions=sales, key="id", attribution="last-click", warm_start=fit(user=None))
    same_fit(joined, model, 1e-5)
    np.testing.assert_allclose(
        joined.score(clicks, conversions=sales).p_conversion, model.score(LOG).p_conversion, 1e-4
    )
    same_fit(fit(warm_start=model), model, 1e-5)
    with pytest.raises(InputError, match="conversions so far in `conversions`"):
        joined.score(clicks)


def test_a_fit_and_a_nowcast_see_nothing_after_the_as_of():
    as_of = START + 35 * DAY
    past = LOG[LOG.click <= as_of].assign(sale=LOG.sale.where(LOG.sale <= as_of))
    whole = fit(as_of=as_of)
    same_fit(whole, fit(past, as_of=as_of))
    pd.testing.assert_frame_equal(whole.nowcast(LOG, as_of=as_of), whole.nowcast(past, as_of=as_of))


@pytest.mark.parametrize("rule", ["every", "last-click"])
def test_scores_take_the_history_from_the_rows_that_the_fit_did(rule):
    clicks, sales, chosen = LOG.drop(columns="sale"), LOG[["id", "sale"]].dropna(), LOG.device == "phone"
    model = fit(clicks, conversions=sales, key="id", attribution=rule, where="device = 'phone'")
    with pytest.warns(UserWarning, match="rows where"):
        scored = model.score(clicks, conversions=sales)
    phones = LOG[chosen]
    expected = KNOWN.copy()
    expected[chosen] = history_by_loop(phones.user, phones.click, phones.sale).set_index(phones.index)
    pd.testing.assert_frame_equal(scored[list(HISTORY)], expected)
    assert list(scored.p_pending.notna()) == list(chosen | (rule == "every"))
    with pytest.warns(UserWarning, match="history has only the clicks that it keeps"):
        model.nowcast(clicks, conversions=sales, where="campaign = 'a'")


def test_a_range_is_cut_after_the_history_is_derived(model, folder, convprob_local, tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    with open(tmp_path / "log.csv", "a") as file:
        file.write(f"{START},cut short\n")
    times = "--clicks-from", START + 40 * DAY, "--clicks-until", START + 44 * DAY
    convprob_local("score", "--model", folder, "--input", tmp_path / "log.csv", *times, "--output", tmp_path / "p.csv")
    found, columns = pd.read_csv(tmp_path / "p.csv").set_index("id").sort_index(), ["p_conversion", "p_pending", COUNT]
    expected = model.score(LOG)[LOG.click.between(times[1], times[3] - 1)]
    np.testing.assert_allclose(found[columns], expected[columns])


def test_the_value_of_a_conversion_may_depend_on_the_history(tmp_path):
    log = LOG.assign(amount=np.where(KNOWN[CONVERTED], 90, 30) + LOG.visits)
    model = fit(log, value="amount")
    model.save(tmp_path / "model")
    scored, scorer = model.score(log), Scorer.load(tmp_path / "model")
    worth = (scored.expected_value / scored.p_conversion).groupby(KNOWN[CONVERTED]).mean()
    assert worth[True] > 2 * worth[False]
    np.testing.assert_allclose(
        list(map(scorer.expected_value, scored[:20].to_dict("records"))), scored.expected_value[:20]
    )


def test_a_nowcast_that_fits_its_own_model_derives_the_history(model, convprob_local, tmp_path):
    LOG.to_parquet(tmp_path / "log.parquet")
    flags = "--input", tmp_path / "log.parquet", *FLAGS, "--user", "user", "--delay-model", "exponential"
    convprob_local("nowcast", *flags, "--output", tmp_path / "days.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "days.csv").pending, model.nowcast(LOG).pending, rtol=1e-6)


@pytest.mark.parametrize("mode", [("--splits", 1, "--train-share", 0.5), ("--nowcast",)])
def test_a_backtest_is_that_of_a_log_that_holds_the_history(mode, convprob_local, tmp_path):
    results = []
    for name, log in {"derived": LOG, "given": LOG.join(KNOWN)}.items():
        log.to_parquet(tmp_path / f"{name}.parquet")
        flags = "--input", tmp_path / f"{name}.parquet", *FLAGS, "--user", "user", "--steps", 1, "--window", "5d"
        convprob_local("backtest", *flags, *mode, "--output", tmp_path / name)
        results.append(pd.read_csv(tmp_path / name / "results.csv").filter(regex="^(?!seconds)"))
    pd.testing.assert_frame_equal(*results)
    assert "--nowcast" in mode or f"log1p({COUNT})" in (tmp_path / "derived/report.html").read_text()


def test_rows_without_a_user_and_a_heavy_id_are_named(model):
    assert any(f"{LOG.user.isna().sum()} of the clicks have nothing" in w for w in model.summary.to_dict()["warnings"])
    with pytest.warns(UserWarning, match='The user "0" holds 139 of the 1,500 clicks'):
        model.score(LOG.fillna({"user": 0}))


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (LOG, {"user": "usr"}, '`user`: the log has no column "usr"'),
        (LOG, {"user": "sale"}, "is the conversion"),
        (LOG, {"key": "id", "conversion_count": "visits"}, "cohorts has no single clicks"),
        (LOG.assign(**{COUNT: 1}), {}, "Give all three"),
        (LOG.join(KNOWN), {"numeric": COUNT}, "`user` adds"),
    ],
)
def test_a_fit_refuses(log, options, message):
    with pytest.raises(InputError, match=message):
        fit(log, **options)


@pytest.mark.parametrize(("column", "message"), [("sale", "conversions so far"), ("user", 'no column "user"')])
def test_scores_are_refused_where_the_history_cannot_be_derived(model, column, message):
    with pytest.raises(InputError, match=message):
        model.score(LOG.drop(columns=column))


def test_the_stages_derive_it_too_but_not_in_a_stream(model, spark):
    from pyspark.ml.feature import VectorAssembler

    clicks = VectorAssembler(inputCols=["price"], outputCol="vector").transform(to_spark(spark, LOG))
    params = {"numericCols": [], "featuresCol": "vector", "categoricalCols": ["campaign"], "delayModel": "exponential"}
    stage = estimator(userCol="user", **params).fit(clicks)
    scored = stage.transform(clicks).select("id", "p_conversion", "p_pending").toPandas().sort_values("id")
    np.testing.assert_allclose(scored, model.score(LOG)[scored.columns], rtol=1e-6)

    stream = spark.readStream.format("rate").load().selectExpr("value AS user", "value AS click", "value AS sale")
    with pytest.raises(InputError, match="a stream does not hold them"):
        stage.transform(stream)
