"""Paths that are not on the local file system, as on an object store."""

import json

import pandas as pd
import pytest
from support import FLAGS, assert_same_fit, fit_local, make_log, scores

from convprob_spark import ConversionModel, InputError
from convprob_spark.backends.spark.backend import SparkBackend
from convprob_spark.backends.spark.files import locations
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_source
from convprob_spark.io.storage.local import LocalLocation

LOG = make_log(1500)
THERE = "viewfs://store/data"


def test_a_log_a_model_and_scores_on_another_file_system(convprob_in_session, store):
    (store / "a log").mkdir()
    LOG[:700].to_csv(store / "a log/one.csv.gz", index=False)
    LOG[700:].iloc[:, ::-1].to_csv(store / "a log/two.csv.gz", index=False)
    fit = "fit", "--input", f"{THERE}/a log", *FLAGS, "--output", f"{THERE}/fit", "--json"
    convprob_in_session(*fit, "--estimator", "naive")
    assert "--overwrite" in convprob_in_session(*fit, exit_code=2).stderr
    assert_same_fit(json.loads(convprob_in_session(*fit, "--overwrite").stdout), fit_local(LOG))
    assert_same_fit(ConversionModel.load(str(store / "fit")).summary.to_dict(), fit_local(LOG))

    convprob_in_session("score", "--model", f"{THERE}/fit", "--input", f"{THERE}/a log", "--output", f"{THERE}/scores")
    found = pd.read_parquet(store / "scores").p_conversion
    assert sorted(found) == pytest.approx(sorted(scores(fit_local(LOG), LOG).p_conversion))

    for path in (f"{THERE}/scores", f"{THERE}/a log"):
        with pytest.raises(InputError, match="never replaced"):
            ConversionModel.load(f"{THERE}/fit").write().overwrite().save(path)


@pytest.mark.classic
def test_a_dedicated_cluster_reaches_a_volume_by_its_mount_and_reads_it_with_spark(spark, tmp_path, monkeypatch):
    spark.range(3).write.parquet(path := f"{tmp_path}/clicks")
    monkeypatch.setattr(locations, "_VOLUMES", f"{tmp_path}/")
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
    backend = SparkBackend(spark)
    assert backend.locate(f"dbfs:{path}") == LocalLocation.at(path, f"dbfs:{path}")
    table = open_source(backend, path, ReadOptions()).table
    assert (table.is_direct, table.collect().num_rows) == (False, 3)
