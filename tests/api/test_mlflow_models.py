"""The parts of ``log_model`` that need no MLflow. The rest is in tests/mlflow_extra."""

import sys

import pytest
from numpy.testing import assert_allclose
from support import estimator, make_log, to_spark

from convprob_spark import InputError
from convprob_spark.mlflow import log_model
from convprob_spark.mlflow.models import as_model
from convprob_spark.serving import Scorer


def test_without_mlflow_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mlflow", None)
    with pytest.raises(ImportError, match=r"needs MLflow.*pip install '\.\[mlflow\]'"):
        log_model("model")


def test_a_stage_is_logged_as_it_scores_and_a_pipeline_is_refused(spark, tmp_path):
    from pyspark.ml import PipelineModel

    log = make_log(1000)
    clicks = to_spark(spark, log)
    stage = estimator().fit(clicks)
    as_model(stage).save(tmp_path / "model")
    scored = stage.transform(clicks).toPandas()
    assert_allclose(Scorer.load(tmp_path / "model").predict_batch(scored), scored.p_conversion, atol=1e-12)
    with pytest.raises(InputError, match=r"type PipelineModel\. Give its ConversionModel stage"):
        as_model(PipelineModel([stage]))
