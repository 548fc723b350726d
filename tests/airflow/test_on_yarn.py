"""jobs/airflow_dag.py on real Airflow with SQLite, submitting to real YARN, with its root on real S3."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from datetime import datetime, timedelta, timezone
from pathlib import Path

import pytest
import s3fs

PROJECT = Path(__file__).parent.parent.parent
BIN = Path(os.environ["CONVPROB_BIN"])
TODAY = datetime.now(timezone.utc).replace(hour=0, minute=0, second=0, microsecond=0)
CONFIG = """
input = "s3a://ads/clicks.parquet"
click-time = "click"
conversion-time = "sale"
numeric = ["price"]
categorical = ["campaign"]
delay-model = "exponential"
"""


def day(offset):
    return TODAY + timedelta(days=offset)


def tables(*arguments):
    command = [BIN / "python", Path(__file__).with_name("tables.py"), *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Starts YARN, HDFS and S3, and makes this process their client. Gives the S3 server's files."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "PYSPARK_"))]:
        monkeypatch.delenv(name)
    command = [BIN / "python", "-m", "cluster.services", tmp_path / "cluster"]
    with subprocess.Popen(command, cwd=PROJECT / "tests", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as services:
        variables = json.loads(services.stdout.readline() or pytest.fail("The cluster did not start."))
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        yield s3fs.S3FileSystem(endpoint_url=os.environ["AWS_ENDPOINT_URL"], use_listings_cache=False)


@pytest.fixture
def click_times(store, tmp_path, monkeypatch):
    """Sets up Airflow, Spark's defaults, and a log that runs up to tomorrow."""
    made = tables("make", tmp_path / "log.parquet", int(day(-44).timestamp()))
    store.put(str(tmp_path / "log.parquet"), "ads/clicks.parquet")
    (tmp_path / "job.toml").write_text(CONFIG)
    # The executors use this Python. tests/cluster has the packed archive, which YARN would unpack for every job.
    settings = made["settings"] | {"spark.pyspark.python": BIN / "python"}
    del settings["spark.jars.ivySettings"]
    with Path(os.environ["SPARK_CONF_DIR"], "spark-defaults.conf").open("a") as defaults:
        defaults.writelines(f"{key} {value}\n" for key, value in settings.items())

    (tmp_path / "dags").mkdir()
    shutil.copy(PROJECT / "jobs/airflow_dag.py", tmp_path / "dags")
    monkeypatch.chdir(tmp_path)
    connection = {"conn_type": "aws", "extra": {"endpoint_url": os.environ["AWS_ENDPOINT_URL"]}}
    connection |= {"login": os.environ["AWS_ACCESS_KEY_ID"], "password": os.environ["AWS_SECRET_ACCESS_KEY"]}
    monkeypatch.setenv("AIRFLOW_CONN_STORE", json.dumps(connection))
    monkeypatch.setenv("AIRFLOW_HOME", str(tmp_path))
    monkeypatch.setenv("AIRFLOW__CORE__LOAD_EXAMPLES", "false")
    subprocess.run([sys.executable, "-m", "airflow", "db", "migrate"], check=True, capture_output=True)
    return made["clicks"]


def test_a_good_night_a_backfill_and_a_failed_night(store, click_times, tmp_path, monkeypatch):
    variable = json.loads((PROJECT / "conf/airflow-variable.json").read_text())
    variable |= {"jobs": str(PROJECT / "jobs"), "config": str(tmp_path / "job.toml")}
    nowcasts = variable.pop("nowcasts")
    dag = runpy.run_path(str(tmp_path / "dags/airflow_dag.py"))["dag"]
    for task in dag.tasks:
        task.retries = 0  # Or a broken job would hold the test for ten minutes.

    def run(date, mode="client", **settings):
        """The run's state, its failed tasks, and the flags of its two jobs."""
        connection = {"conn_type": "spark", "host": "yarn", "extra": {"deploy-mode": mode}}
        monkeypatch.setenv("AIRFLOW_CONN_CONVPROB_SPARK", json.dumps(connection))
        monkeypatch.setenv("AIRFLOW_VAR_CONVPROB", json.dumps(variable | settings))
        found = dag.test(logical_date=date)
        tasks = {task.task_id: task for task in found.get_task_instances()}
        flags = [tasks[name].xcom_pull(name, key="arguments") for name in ("plan_fit", "plan_score")]
        return found.state, [name for name, task in tasks.items() if task.state == "failed"], *flags

    def serving():
        return json.loads(store.cat("ads/convprob/current.json"))

    def models():
        return {"s3a://" + file.partition("/fit/")[0] for file in store.find("ads/convprob/models") if "/fit/" in file}

    state, failed, fit, _ = run(day(-2))
    assert (state, failed) == ("success", [])
    good = serving()
    assert (good["as_of"], "--update" in fit) == (day(-2).isoformat(), False)

    state, failed, fit, score = run(day(-4), "cluster", airflow_root="s3://store@ads/convprob")
    assert (state, failed, serving()) == ("success", [], good)
    assert good["model"] not in fit + score
    assert len(models()) == 2

    # Triggered by hand, so without a date.
    before = datetime.now(timezone.utc).replace(microsecond=0)
    variable["not_outages"] = [{"start": day(-45).isoformat(), "end": day(2).isoformat()}]  # Only the rate can fail.
    state, failed, fit, score = run(None, max_rate_change=1e-9, nowcasts=nowcasts, keep_days=1e-6)
    assert (state, failed, serving()) == ("failed", ["check"], good)
    assert good["model"] in fit
    assert good["model"] in score
    assert models() == {good["model"]}
    now = datetime.fromisoformat(fit[fit.index("--as-of") + 1])
    assert now >= before

    for file in store.find("ads/convprob"):
        (copy := tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        if not file.endswith("/"):
            copy.write_bytes(store.cat_file(file))
    found = tables("read", *(tmp_path / "ads/convprob" / name for name in ("scores", "history", "nowcasts")))
    assert found["as_ofs"] == [moment.isoformat() for moment in (day(-4), day(-2), now)]
    spans = (day(-5), day(-4)), (day(-3), day(-2)), ((now - timedelta(days=1)).replace(hour=0, minute=0, second=0), now)
    inside = [any(start.timestamp() <= time < end.timestamp() for start, end in spans) for time in click_times]
    assert found["ids"] == [row for row, is_inside in enumerate(inside) if is_inside]
    assert found["nowcast_clicks"] == [sum(time <= now.timestamp() for time in click_times)]
