"""jobs/airflow_dag.py on real Airflow with SQLite, through real spark-submit. Run by ``make test-airflow``."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from datetime import datetime, timedelta, timezone
from pathlib import Path

import pytest

PROJECT = Path(__file__).parent.parent.parent
BIN = Path(os.environ["CONVPROB_BIN"])
TODAY = datetime.now(timezone.utc).replace(hour=0, minute=0, second=0, microsecond=0)
CONFIG = """
click-time = "click"
conversion-time = "sale"
numeric = ["price"]
categorical = ["campaign"]
"""


def day(offset):
    return TODAY + timedelta(days=offset)


def tables(*arguments):
    command = [BIN / "python", Path(__file__).with_name("tables.py"), *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


@pytest.fixture
def site(tmp_path, monkeypatch):
    """An Airflow home, a Spark with Delta, and a log that runs up to tomorrow. Returns the click times."""
    jars = [os.environ["CONVPROB_DELTA_JARS"]] if "CONVPROB_DELTA_JARS" in os.environ else []
    made = tables("make", tmp_path / "log.parquet", int(day(-44).timestamp()), *jars)
    (tmp_path / "job.toml").write_text(f'input = "{tmp_path / "log.parquet"}"{CONFIG}')
    for folder in ("dags", "spark", "work"):
        (tmp_path / folder).mkdir()
    shutil.copy(PROJECT / "jobs/airflow_dag.py", tmp_path / "dags")
    shutil.copy(PROJECT / "conf/log4j2.properties", tmp_path / "spark")
    quick = {
        "spark.ui.enabled": "false",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Xms1g -XX:MetaspaceSize=512m",
        "spark.databricks.delta.snapshotPartitions": "1",
    }
    lines = (f"{key} {value}\n" for key, value in (made["settings"] | quick).items())
    (tmp_path / "spark/spark-defaults.conf").write_text("".join(lines))

    monkeypatch.chdir(tmp_path / "work")
    for name, value in {
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
        "PYSPARK_PYTHON": BIN / "python",
        "SPARK_CONF_DIR": tmp_path / "spark",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "AIRFLOW_HOME": tmp_path,
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW_CONN_CONVPROB_SPARK": json.dumps({"conn_type": "spark", "host": "local[2]"}),
    }.items():
        monkeypatch.setenv(name, str(value))
    subprocess.run([sys.executable, "-m", "airflow", "db", "migrate"], check=True, capture_output=True)
    return made["clicks"]


def test_a_few_days_in_the_life_of_the_dag(site, tmp_path, monkeypatch):
    root = tmp_path / "out"
    variable = json.loads((PROJECT / "conf/airflow-variable.json").read_text())
    variable |= {"jobs": str(PROJECT / "jobs"), "config": str(tmp_path / "job.toml"), "root": str(root)}
    variable |= {"scores": str(root / "scores"), "history": str(root / "history")}
    del variable["nowcasts"]
    dag = runpy.run_path(str(tmp_path / "dags/airflow_dag.py"))["dag"]

    def run(date, **settings):
        """The run's state, its failed tasks, and the flags of its two jobs."""
        monkeypatch.setenv("AIRFLOW_VAR_CONVPROB", json.dumps(variable | settings))
        found = dag.test(logical_date=date)
        tasks = {task.task_id: task for task in found.get_task_instances()}
        flags = [tasks[name].xcom_pull(name, key="arguments") for name in ("plan_fit", "plan_score")]
        return found.state, [name for name, task in tasks.items() if task.state == "failed"], *flags

    def serving():
        return json.loads((root / "current.json").read_text())

    state, failed, fit, _ = run(day(-3))
    assert (state, failed, serving()["as_of"]) == ("success", [], day(-3).isoformat())
    assert "--warm-start" not in fit
    first = serving()

    before = datetime.now(timezone.utc).replace(microsecond=0)
    state, failed, fit, _ = run(None)
    second, now = serving(), datetime.fromisoformat(serving()["as_of"])
    assert (state, failed) == ("success", [])
    assert now >= before
    assert first["model"] in fit

    # The first date again, which is a backfill too.
    state, failed, fit, score = run(day(-3))
    assert (state, failed, serving()) == ("success", [], second)
    assert second["model"] not in fit + score
    last_good = fit[fit.index("--output") + 1]

    state, failed, _, score = run(day(-2), max_rate_change=1e-9, nowcasts=str(root / "nowcasts"))
    assert (state, failed, serving()) == ("failed", ["check"], second)
    assert last_good in score

    found = tables("read", root / "scores", root / "history", root / "nowcasts")
    assert found["as_ofs"] == [moment.isoformat() for moment in (day(-3), day(-2), now)]
    spans = (day(-4), day(-2)), ((now - timedelta(days=1)).replace(hour=0, minute=0, second=0), now)
    expected = [row for row, click in enumerate(site) if any(a.timestamp() <= click < b.timestamp() for a, b in spans)]
    assert found["ids"] == expected
    assert found["nowcast_clicks"] == [sum(click <= day(-2).timestamp() for click in site)]
