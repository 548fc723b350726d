"""The product under the rules of Unity Catalog and serverless compute: see databricks_rules.py."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from pyspark.errors import AnalysisException
from pyspark.sql import functions as F
from support import FLAGS, PROJECT, assert_same_fit, estimator, fit_local, make_log, nowcast_local, scores, to_spark

from convprob_spark import ConversionModel, main
from convprob_spark.backends.spark.backend import SparkBackend
from convprob_spark.events.columns.raw import Columns
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_source
from convprob_spark.ml.model import fitted_of
from convprob_spark.model.saved.folder import load_model

pytestmark = pytest.mark.connect
LOG = make_log(1500)


def test_the_session_refuses_what_databricks_does(spark, volume, tmp_path):
    frame = spark.range(1)
    for forbidden, sign in (
        (frame.cache, "SERVERLESS"),
        (frame.localCheckpoint, "SERVERLESS"),
        (lambda: frame.createGlobalTempView("view"), "SERVERLESS"),
        (lambda: spark.sql("CACHE TABLE clicks"), "SERVERLESS"),
        (lambda: spark.conf.set("spark.sql.legacy.javaCharsets", "true"), "CONFIG_NOT_AVAILABLE"),
        (lambda: spark.conf.get("spark.master", None), "CONFIG_NOT_AVAILABLE"),
        (lambda: frame.write.parquet(str(tmp_path / "out")), "DBFS_DISABLED"),
        (spark.read.text(str(tmp_path)).count, "DBFS_DISABLED"),
        (frame.select(F.input_file_name()).collect, "UC_COMMAND"),
        (lambda: spark.sql("DESCRIBE HISTORY masked"), "TIME_TRAVEL"),
        (spark.read.option("versionAsOf", 0).table("masked").count, "TIME_TRAVEL"),
    ):
        with pytest.raises(AnalysisException, match=sign):
            forbidden()


def test_the_bundles_task_and_then_each_command(spark, volume, convprob_in_session):
    spark.sql("CREATE SCHEMA bundle")
    clicks = to_spark(spark, LOG.rename(columns={"click": "clicked_at", "sale": "converted_at"}))
    clicks.write.format("delta").saveAsTable("bundle.clicks")
    (job,) = yaml.safe_load((PROJECT / "conf/databricks.yml").read_text())["resources"]["jobs"].values()
    variables, flags = {"clicks": "bundle.clicks", "volume": str(volume)}, job["tasks"][0]["python_wheel_task"]
    main([re.sub(r"\$\{var\.(\w+)\}", lambda name: variables[name[1]], flag) for flag in flags["parameters"]])
    expected, model = fit_local(LOG, Columns(("price",), ("campaign", "device"))), load_model(volume / "model").fitted
    assert_same_fit(model, expected)
    assert (model.metadata.tables["clicks"]["version"], spark.table("bundle.clicks_fits").count()) == (0, 1)

    given = "--model", f"dbfs:{volume}/model", "--input", "table:bundle.clicks", "--output"
    convprob_in_session("score", *given, "table:bundle.scores", "--output-format", "delta")
    found = spark.table("bundle.scores").toPandas().p_conversion
    assert sorted(found) == pytest.approx(sorted(scores(expected, LOG).p_conversion))
    convprob_in_session("nowcast", *given, volume / "nowcast.csv", "--by", "campaign", "--report", volume / "page.html")
    assert pd.read_csv(volume / "nowcast.csv").clicks.sum() == len(LOG)
    assert "campaign" in (volume / "page.html").read_text()


def test_the_files_of_a_large_log_are_fetched_whole(spark, volume, monkeypatch):
    monkeypatch.setattr("convprob_spark.backends.spark.direct.fetch.LEAST_BYTES", 0)
    LOG.to_parquet(volume / "log", partition_cols=["device"], index=False)
    table = open_source(SparkBackend(spark), str(volume / "log"), ReadOptions()).table
    table = table.select({name: name for name in table.schema.names})
    assert table.is_direct
    found = table.sum(lambda batch: list(zip(batch["click"].to_pylist(), batch["device"].to_pylist(), strict=True)))
    assert sorted(found) == sorted(zip(LOG.click, LOG.device, strict=True))


@pytest.mark.parametrize("external", [False, True], ids=["volume", "external location"])
def test_text_files_are_each_checked_to_their_ends(volume, store, convprob_in_session, external):
    """Only a scan of the whole of the last file finds its quoted line break, and must tell which file that is."""
    folder = (store if external else volume) / "day's 100% export"
    folder.mkdir()
    log = make_log(4000).assign(note="none")
    log.loc[len(log) - 3, "note"] = "two\nlines"
    for part, rows in enumerate((log[:100], log[100:200], log[200:])):
        rows.to_csv(folder / f"part {part}%20.csv", index=False)
    path = f"viewfs://store/data/{folder.name}" if external else folder
    flags = "--input", path, *FLAGS, "--scratch", volume, "--output", volume / "model", "--json"
    found = json.loads(convprob_in_session("fit", *flags).stdout)
    assert (found["clicks"], found["set_aside"]) == (len(log), {})


def test_a_masked_table_and_a_view_are_read_unpinned_with_a_warning(spark, volume, convprob_in_session):
    to_spark(spark, LOG).write.format("delta").saveAsTable("masked_clicks")
    spark.sql("CREATE VIEW recent_clicks AS SELECT * FROM masked_clicks")
    flags = *FLAGS, "--estimator", "naive", "--scratch", volume, "--output", volume / "model", "--overwrite", "--json"
    for source in (["table:masked_clicks"], ["table:recent_clicks"], ["table:recent_clicks", "--format", "delta"]):
        found = json.loads(convprob_in_session("fit", "--input", *source, *flags).stdout)
        assert found["clicks"] == len(LOG)
        assert f'"{source[0]}" cannot be pinned to one version' in found["warnings"][0]
        assert load_model(volume / "model").fitted.metadata.tables == {}
    refused = convprob_in_session("fit", "--input", "table:masked_clicks@v0", *flags, exit_code=2)
    assert "The table has a column mask" in refused.stderr


def test_a_server_that_refuses_to_look_at_a_local_path_does_not_share_it(spark, volume, tmp_path):
    assert SparkBackend(spark).locate(str(tmp_path)).local_path is None


def test_a_worker_is_sent_a_bounded_share_of_the_scratch_files(spark, volume):
    def blocks(batches):
        return (bytes(4 << 20) for batch in batches for _ in range(len(batch)))

    def sizes(batches):
        return [sum(batch.nbytes for batch in batches)]

    backend = SparkBackend(spark, str(volume))
    kept = backend.table(spark.range(0, 150, 1, 1)).blocks(blocks)
    assert kept.sum(len) == 600 << 20
    shares = backend.table(kept._frame).blocks(sizes)
    assert max(shares.sum(lambda size: [size])) < 200 << 20
    shares.release()
    kept.release()


def test_a_model_of_2900_coefficients_fits_scores_and_nowcasts(spark, volume, store):
    """Each of its three covariance matrices has 67 MB, and a message holds 128 MiB."""
    log = make_log(12_000)
    log["campaign"] = (np.arange(len(log)) % 2897).astype(str)
    clicks = to_spark(spark, log).coalesce(2)
    fitted = estimator(minCount=1, delayModel="exponential", scratch=volume).fit(clicks)
    expected = fit_local(log, min_count=1, delay_model="exponential")
    assert_same_fit(fitted.summary.to_dict(), expected, 1e-6)
    assert fitted_of(fitted).cross_covariance.shape == (2900, 2900)

    fitted.save("viewfs://store/data/large")
    model = ConversionModel.load("viewfs://store/data/large")
    np.testing.assert_array_equal(load_model(store / "large").fitted.covariance, fitted_of(fitted).covariance)
    shutil.rmtree(store / "large")

    found = model.transform(clicks).select("p_se").toPandas().p_se
    assert sorted(found) == pytest.approx(sorted(scores(expected, log).p_se), rel=1e-5)
    found, (wanted, _) = model.nowcast(clicks, "device").toPandas(), nowcast_local(expected, log, "device")
    for name in ("expected_conversions", "expected_lower", "expected_upper"):
        assert list(found[name]) == pytest.approx(list(wanted[name]), rel=1e-5)
