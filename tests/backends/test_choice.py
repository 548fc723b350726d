"""``--engine auto``."""

import json
import subprocess
import sys

import pytest
from support import FLAGS, assert_same_fit, fit_local, make_log

from convprob_spark import InputError
from convprob_spark.backends import choice
from convprob_spark.backends.choice import Launch, why_spark
from convprob_spark.backends.local import workers
from convprob_spark.backends.local.delta import READS_DELTA

LOG = make_log(1000)


@pytest.fixture
def no_session(monkeypatch):
    """The tests' session, if there is one, does not count as a reason."""
    monkeypatch.setattr("convprob_spark.backends.spark.startup.launch.has_active_session", lambda: False)
    for name in ("PYSPARK_SUBMIT_ARGS", "SPARK_REMOTE"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("launch", "path", "environment", "cause"),
    [
        (Launch(), "file:/data/log.csv", {}, None),
        (Launch(), "log.csv", {"PYSPARK_SUBMIT_ARGS": "--master local[2] pyspark-shell"}, None),
        (Launch("local"), "log.csv", {"PYSPARK_GATEWAY_PORT": "1"}, None),
        (Launch("spark"), "log.csv", {}, "it was asked for"),
        (Launch(master="yarn"), "log.csv", {}, "--master was given"),
        (Launch(remote="local"), "log.csv", {}, "--remote was given"),
        (Launch(), "table:clicks", {}, '"table:clicks" is a catalog table'),
        (Launch(), "s3a://ads/log", {}, '"s3a://ads/log" is on a remote file system'),
        (Launch(), "log.csv", {"PYSPARK_GATEWAY_PORT": "1"}, "this runs under spark-submit"),
        (Launch(), "log.csv", {"HADOOP_CONF_DIR": "conf"}, "HADOOP_CONF_DIR is set"),
        (
            Launch(),
            "log.csv",
            {"PYSPARK_SUBMIT_ARGS": "--master yarn x"},
            'Spark\'s settings have spark.master = "yarn"',
        ),
    ],
)
def test_why_a_run_starts_on_spark(no_session, monkeypatch, launch, path, environment, cause):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert why_spark(launch, [path]) == cause


def test_an_active_session_is_used(spark):
    assert why_spark(Launch(), ["log.csv"]) == "a Spark session is active"


def test_the_local_engine_takes_no_master():
    with pytest.raises(InputError, match="are for Spark"):
        Launch("local", master="yarn")


@pytest.mark.parametrize("cause", ["--where uses", "memory"])
def test_work_that_turns_out_to_need_spark_starts_again_there(
    convprob_in_session, monkeypatch, tmp_path, caplog, cause
):
    monkeypatch.setattr(choice, "_platform_cause", lambda: None)
    monkeypatch.setattr(choice, "_site_cause", lambda: None)
    caplog.set_level("INFO", "convprob_spark")
    LOG.to_parquet(tmp_path / "log.parquet")
    flags = "--input", tmp_path / "log.parquet", *FLAGS, "--rejects", tmp_path / "rejects.csv", "--json"
    if cause == "memory":  # There is room for the rejects, and not for the fit.
        monkeypatch.setattr(workers, "available_memory", lambda: 1e12)
        monkeypatch.setattr("convprob_spark.estimator.steps.snapshot._SAMPLE_BYTES", 10**13)
    else:
        flags += "--where", "hash(click) is not null"
    found = convprob_in_session("fit", *flags, "--output", tmp_path / "model").stdout
    assert_same_fit(json.loads(found), fit_local(LOG), 1e-9)
    first, second = (message for message in caplog.messages if message.startswith("Engine"))
    assert first.startswith("Engine: local")
    assert second.startswith("Engine: Spark")
    assert cause in second


def test_the_local_engine_says_what_needs_spark(convprob_local, tmp_path):
    result = convprob_local("fit", "--input", "table:clicks", *FLAGS, "--output", tmp_path / "model", exit_code=2)
    assert 'because "table:clicks" is a catalog table. Run it with --engine spark' in result.stderr


@pytest.mark.skipif(not READS_DELTA, reason="With this pyarrow, Delta tables are left to Spark.")
def test_the_commands_need_neither_java_nor_pyspark(tmp_path):
    LOG.to_csv(tmp_path / "log.csv")
    model = ["--model", "model", "--input", "log.csv"]
    commands = [
        ["fit", "--input", "log.csv", *FLAGS, "--where", "price > 0", "--history", "fits", "--output", "model"],
        ["score", *model, "--output", "scores.delta"],
        ["nowcast", *model, "--output", "nowcast.csv"],
        ["report", "--model", "model", "--output", "report.html"],
    ]
    program = f"import sys, convprob_spark as c; [*map(c.main, {commands})]; assert 'pyspark' not in sys.modules"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env={"PATH": ""}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Scored 1,000 of 1,000 rows" in done.stdout
