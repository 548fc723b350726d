"""``convprob_spark.fit``, ``load`` and ``Model``."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import PROJECT, START, assert_same_fit, fit_local, make_log, scores, to_spark

import convprob_spark
from convprob_spark import InputError
from convprob_spark.durations import DAY
from convprob_spark.serving import Scorer

LOG = make_log(1500).assign(id=range(1500))
FITTED = fit_local(LOG)
SCORES = scores(FITTED, LOG, LOG.click.max())
NAMES = {"click_time": "click", "conversion_time": "sale", "numeric": ["price", "visits"]}


def fit(data, **arguments):
    return convprob_spark.fit(data, **NAMES | {"categorical": ["campaign", "device"]} | arguments)


@pytest.fixture(scope="module")
def model():
    return fit(LOG)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_frame_comes_back_as_the_same_kind(library):
    convert = {"pandas": lambda log: log, "pyarrow": pa.table}.get(library) or pytest.importorskip("polars").from_pandas
    clicks = convert(LOG.astype({"device": "category"}))
    model = fit(clicks)
    assert_same_fit(model.summary.to_dict(), FITTED, 1e-9)
    scored, nowcast = model.score(clicks), model.nowcast(clicks, "device")
    assert type(scored) is type(nowcast) is type(clicks)
    for name in SCORES:
        np.testing.assert_allclose(np.asarray(scored[name]), SCORES[name], atol=1e-9)
    np.testing.assert_allclose(np.asarray(nowcast["pending"]), SCORES.p_pending.groupby(LOG.device).sum())


def test_a_pandas_frame_keeps_its_index_and_columns_of_any_kind(model):
    clicks = LOG.assign(extra=[object()] * len(LOG)).set_axis(LOG.index[::-1] % 7).astype({"visits": "Int16"})
    clicks[5] = "a column named by a number"
    before, scored = clicks.copy(), model.score(clicks)
    pd.testing.assert_frame_equal(clicks, before)
    pd.testing.assert_frame_equal(scored[clicks.columns], before)
    np.testing.assert_allclose(scored.p_pending, SCORES.p_pending, atol=1e-9)
    assert list(model.score(clicks[:0]).columns) == list(scored.columns)


def test_typed_times_two_frames_and_python_values():
    times = {
        name: pd.to_datetime(LOG[name], unit="s", utc=True).dt.tz_convert("Asia/Tokyo") for name in ("click", "sale")
    }
    log, as_of = LOG.assign(**times), datetime.fromtimestamp(START + 40 * DAY, timezone.utc)
    clicks, sales = log.drop(columns="sale"), log[["id", "sale"]].dropna()
    model = fit(
        clicks, conversions=sales, key="id", as_of=as_of, window=timedelta(days=9), where="p > 0.2", l2=np.int8(3)
    )
    expected = fit_local(LOG[LOG.p > 0.2], as_of=START + 40 * DAY, window=9 * DAY, l2=3)
    assert_same_fit(model.summary.to_dict(), expected, 1e-9)
    found = model.score(clicks, conversions=sales).p_pending
    np.testing.assert_allclose(found, scores(expected, LOG, LOG.click.max()).p_pending, atol=1e-9)


def test_a_path_gives_pandas(engine, model, tmp_path):
    LOG.to_csv(tmp_path / "log.txt", sep="~", index=False)
    reading = {"sep": "~", "engine": engine}
    assert_same_fit(fit(tmp_path / "log.txt", warm_start=model, **reading).summary.to_dict(), FITTED, 1e-6)
    pd.testing.assert_frame_equal(model.score(tmp_path / "log.txt", **reading)[SCORES.columns], SCORES)
    pd.testing.assert_frame_equal(model.nowcast(tmp_path / "log.txt", **reading), model.nowcast(LOG))


def test_a_saved_model_opens_everywhere(model, tmp_path):
    model.save(tmp_path / "model")
    assert convprob_spark.load(tmp_path / "model").summary.to_dict() == model.summary.to_dict()
    np.testing.assert_allclose(Scorer.load(tmp_path / "model").predict_batch(LOG), SCORES.p_conversion)
    with pytest.raises(InputError, match="Pass `overwrite=True`"):
        model.save(tmp_path / "model")
    model.save(tmp_path / "model", overwrite=True)


def test_a_stage_loads_it_and_a_spark_frame_is_sent_to_the_stage(model, spark, tmp_path):
    model.save(tmp_path / "model")
    clicks = to_spark(spark, LOG)
    scored = convprob_spark.ConversionModel.load(str(tmp_path / "model")).transform(clicks).collect()
    np.testing.assert_allclose([row.p_pending for row in scored], SCORES.p_pending, atol=1e-12)
    with pytest.raises(InputError, match="use ConversionEstimator"):
        fit(clicks)


@pytest.mark.parametrize(
    "folder", sorted(PROJECT.glob("tests/model/format-*/*/fit")), ids=lambda f: "/".join(f.parts[-3:-1])
)
def test_every_released_model_loads_and_scores(folder):
    clicks = pd.read_csv(folder.parent.parent / "clicks.csv")
    found = convprob_spark.load(folder.parent).score(clicks).p_conversion
    np.testing.assert_allclose(found, Scorer.load(folder.parent).predict_batch(clicks))


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (LOG, {"click_time": "--as-of"}, '`click_time`: the log has no column "--as-of". It has: .*"id".$'),
        (LOG, {"numeric": "prize"}, '`numeric`: .* The nearest: "price"'),
        (LOG, {"l2": "strong"}, '`l2` is "strong". Give a number'),
        (LOG, {"key": "id"}, "`conversions` and `key` go together"),
        (LOG, {"estimator": "dfm", "delay_sample": "open"}, '`estimator="dfm"` takes neither'),
        (LOG, {"where": "hash(id) > 0"}, "because `where` uses .* Do that step yourself"),
        (LOG, {"engine": "spark"}, "never sent to Spark"),
        (LOG[:0], {}, "no clicks. Check `data`"),
        (LOG[["click", "sale", "price", "price"]], {}, 'several columns named "price"'),
        ([1], {}, "`data` is a list"),
    ],
)
def test_errors_name_the_argument(data, arguments, message):
    with pytest.raises(InputError, match=message):
        fit(data, **arguments)


def test_warnings_come_from_the_callers_line(model):
    with pytest.warns(UserWarning, match="`window`") as caught:
        fit(LOG, window="90d")
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="1 rows have null scores"):
        assert model.score(LOG[:2].assign(price=["dear", 5])).p_conversion.isna().tolist() == [True, False]
