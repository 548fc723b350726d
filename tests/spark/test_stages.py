"""The estimator and the model as pyspark.ml stages."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import OneHotEncoder, StringIndexer, VectorAssembler
from support import FLAGS, START, assert_same_fit, estimator, fit_local, make_log, scores, table, to_spark

from convprob_spark import ConversionEstimator, ConversionModel, InputError
from convprob_spark.durations import DAY

LOG = make_log(1500)


@pytest.fixture(scope="module")
def clicks(spark):
    return to_spark(spark, LOG)


@pytest.fixture(scope="module")
def model(clicks):
    return estimator().fit(clicks)


def test_params_have_defaults_accessors_and_copies():
    stage = ConversionEstimator(clickTimeCol="t", window=timedelta(hours=36), numericCols="price")
    assert (stage.getL2(), stage.getDelayModel(), stage.getNumericCols()) == (1, "auto", ["price"])
    assert stage.getWindow() == "129600.000000s"
    other = stage.copy({stage.l2: 5}).setDelayModel("weibull")
    assert (other.getL2(), other.getClickTimeCol()) == (5, "t")
    assert (stage.getL2(), stage.getDelayModel()) == (1, "auto")
    assert "how long after its click" in stage.explainParam("window")
    with pytest.raises(TypeError, match="l2"):
        stage.setL2("strong")


def test_param_maps(clicks):
    stage, as_of = estimator(), START + 40 * DAY
    maps = [{stage.l2: 300}, {stage.estimator: "naive", stage.asOf: datetime.fromtimestamp(as_of, timezone.utc)}]
    ridged, naive = stage.fit(clicks, maps)
    assert ridged.getL2() == 300
    assert_same_fit(ridged.summary.to_dict(), fit_local(LOG, l2=300))
    assert_same_fit(naive.summary.to_dict(), fit_local(LOG, estimator="naive", as_of=as_of))


def test_columns_whose_names_have_dots(clicks):
    dotted = clicks.toDF(*(f"a.{name}" for name in clicks.columns))
    columns = {"numericCols": ["a.price", "a.visits"], "categoricalCols": ["a.campaign", "a.device"]}
    found = estimator(clickTimeCol="a.click", conversionTimeCol="a.sale", where="a.visits >= 0", **columns).fit(dotted)
    scored, expected = found.transform(dotted), scores(fit_local(LOG), LOG, LOG.click.max()).p_pending
    assert scored.columns[: len(dotted.columns)] == dotted.columns
    assert_allclose(sorted(row[0] for row in scored.select("p_pending").collect()), sorted(expected), atol=1e-7)


def test_a_model_and_an_estimator_are_saved_and_loaded(model, clicks, tmp_path):
    model.save(str(tmp_path / "model"))
    loaded = ConversionModel.load(str(tmp_path / "model"))
    assert loaded.uid == model.uid
    assert loaded.summary.to_dict() == model.copy().summary.to_dict()
    assert loaded.transform(clicks).collect() == model.transform(clicks).collect()

    estimator(l2=3, warmStart=tmp_path / "model", delayPrior=tmp_path / "model").save(str(tmp_path / "estimator"))
    stage = ConversionEstimator.load(str(tmp_path / "estimator"))
    assert_same_fit(stage.fit(clicks).summary.to_dict(), fit_local(LOG, l2=3), 1e-6)
    with pytest.raises(InputError, match="not a ConversionModel"):
        ConversionModel.load(str(tmp_path / "estimator"))


def test_saving_replaces_only_a_model_and_only_when_asked(model, tmp_path):
    path = str(tmp_path / "model")
    model.save(path)
    with pytest.raises(InputError, match=r"write\(\).overwrite\(\)"):
        model.save(path)
    model.copy().setTimezone("Asia/Tokyo").write().overwrite().save(path)
    assert ConversionModel.load(path).getTimezone() == "Asia/Tokyo"
    assert [child.name for child in tmp_path.iterdir()] == ["model"]
    with pytest.raises(InputError, match="never replaced"):
        model.write().overwrite().save(str(tmp_path))


def test_a_pipeline_with_a_features_vector(clicks, tmp_path):
    stages = [
        StringIndexer(inputCol="campaign", outputCol="index"),
        OneHotEncoder(inputCol="index", outputCol="hot"),
        VectorAssembler(inputCols=["price", "visits", "hot"], outputCol="x"),
        estimator(featuresCol="x", numericCols=[], categoricalCols=["device"], estimator="naive", l2=0),
    ]
    Pipeline(stages=stages).save(str(tmp_path / "pipeline"))
    fitted = Pipeline.load(str(tmp_path / "pipeline")).fit(clicks)
    assert list(table(fitted.stages[-1].summary.to_dict()).index[1:4]) == ["price", "visits", "hot_a"]

    fitted.write().overwrite().save(str(tmp_path / "model"))
    found = PipelineModel.load(str(tmp_path / "model")).transform(clicks).select("p_conversion", "p_se").collect()
    expected = estimator(estimator="naive", l2=0).fit(clicks).transform(clicks).select("p_conversion", "p_se").collect()
    assert_allclose(np.array(found), np.array(expected), atol=1e-7)


def test_a_vector_named_features_is_used_by_default(clicks):
    assembled = VectorAssembler(inputCols=["price"], outputCol="features").transform(clicks)
    model = ConversionEstimator(clickTimeCol="click", conversionTimeCol="sale").fit(assembled)
    assert list(table(model.summary.to_dict()).index) == ["(intercept)", "price"]


def test_a_pipelines_user_hears_of_a_leaking_covariate(clicks):
    leaking = clicks.selectExpr("*", "sale is not null AS bought")
    with pytest.warns(UserWarning, match='"bought"') as caught:
        Pipeline(stages=[estimator(categoricalCols=["bought"], estimator="naive")]).fit(leaking)
    assert not any("--" in str(warning.message) for warning in caught)


def test_a_given_session_keeps_its_settings(convprob_in_session, spark, model, tmp_path):
    """Spark reads each of these files only under a setting that is off by default."""
    log = LOG.assign(id=LOG.index, campaign=LOG.campaign + "é")
    log.drop(columns="sale").to_csv(tmp_path / "clicks.csv", encoding="cp1252")
    sales = log[["id"]].assign(sale=pd.to_datetime(log.sale, unit="s").astype("datetime64[ns]")).dropna()
    sales.to_parquet(tmp_path / "sales.parquet")
    before = spark.sql("SET").collect()

    inputs = "--input", tmp_path / "clicks.csv", "--conversions", tmp_path / "sales.parquet", "--key", "id"
    convprob_in_session("fit", *inputs, *FLAGS, "--estimator", "naive", "--output", tmp_path / "model")
    assert spark.sql("SET").collect() == before
    frame = to_spark(spark, log.drop(columns="sale"))
    total = model.copy().setKeyCol("id").nowcast(frame, [], conversions=tmp_path / "sales.parquet")
    assert spark.sql("SET").collect() == before
    assert total.collect()[0].conversions == (LOG.sale <= LOG.click.max()).sum()
