"""The commands on HDFS and on S3."""

import json
import os
import shlex

import pandas as pd
import pytest
from cluster.processes import LOOPBACK, listening
from support import FLAGS, PROJECT, assert_same_fit, fit_local, nowcast_local, scores

from convprob_spark.backends.spark.files.locations import locate


@pytest.mark.parametrize("root", ["hdfs:///every%20command", "s3a://ads/every command"])
def test_fit_score_nowcast_report_and_history(convprob_in_session, spark, upload, files, clicks, tmp_path, root):
    run, expected = convprob_in_session, fit_local(clicks)
    clicks[:700].to_csv(tmp_path / "one.csv.gz", index=False)
    clicks[700:].to_csv(tmp_path / "two.csv", index=False)
    upload(tmp_path, f"{root}/log")
    log, model = ("--input", f"{root}/log"), ("--model", f"{root}/model")

    fit = "fit", *log, *FLAGS, "--output", f"{root}/model", "--json"
    run(*fit, "--estimator", "naive")
    assert "--overwrite" in run(*fit, exit_code=2).stderr
    assert_same_fit(json.loads(run(*fit, "--overwrite", "--history", f"{root}/history").stdout), expected)
    assert [row.clicks for row in spark.read.format("delta").load(f"{root}/history").collect()] == [len(clicks)]

    run("score", *log, *model, "--output", f"{root}/scores", "--output-format", "csv")
    run("score", *log, *model, "--output", f"{root}/scores", "--overwrite")
    found = spark.read.parquet(f"{root}/scores").toPandas()
    assert sorted(found.p_conversion) == pytest.approx(sorted(scores(expected, clicks).p_conversion))

    run("nowcast", *log, *model, "--by", "campaign", "--output", f"{root}/nowcast")
    found = spark.read.parquet(f"{root}/nowcast").toPandas()
    assert sorted(found.pending) == pytest.approx(sorted(nowcast_local(expected, clicks, "campaign")[0].pending))

    (page := locate(spark, f"{root}/report.html")).write(b"an older page")
    run("report", *model, "--output", f"{root}/report.html", "--overwrite")
    assert b"campaign" in page.read()
    assert page.read().rstrip().endswith(b"</html>")
    names = sorted({name.partition("/")[0] for name in files(root)})
    assert names == ["history", "log", "model", "nowcast", "report.html", "scores"]


def test_the_printed_delta_commands_on_the_default_file_system(
    convprob_in_session, printed, spark, upload, clicks, delta_clicks, monkeypatch
):
    monkeypatch.chdir(PROJECT)
    upload(delta_clicks, "clicks")
    for line in printed("clicks@v12").replace("\\\n", "").splitlines():
        convprob_in_session(*shlex.split(line)[1:])
    assert str(locate(spark, "scores")).startswith("hdfs://")
    in_range = pd.to_datetime(clicks.click, unit="s").dt.floor("D") == "2026-03-01"
    assert spark.read.format("delta").load("scores").count() == in_range.sum() > 0


def test_every_service_listens_only_on_loopback(spark):
    """All of them descend from this process."""
    assert {address for address, _ in listening(os.getpid())} == {LOOPBACK}
