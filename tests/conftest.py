import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# The tests' matrices are small, and BLAS threads would only compete with Spark for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["PYSPARK_PYTHON"] = sys.executable

SHORT_RUN = (
    "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC -Xms1g -XX:MetaspaceSize=512m "
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"
)
"""For a JVM that sees only tiny data, and would spend its time compiling, collecting and checking Spark's classes."""

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    kinds = "plain", "delta", "connect"
    parser.addoption("--spark", choices=kinds, default="plain", help="the tests' session; connect has Delta too")
    parser.addoption("--ansi", choices=("true", "false"), help="by default Spark's own: false in 3.5, true in 4")


@pytest.hookimpl(tryfirst=True)  # Before xdist reads the groups.
def pytest_collection_modifyitems(config, items):
    """A process has one kind of session, so each kind is a run of its own."""
    unfit = {"plain": {"delta", "connect"}, "delta": {"connect"}, "connect": {"classic"}}[config.getoption("--spark")]
    others = [item for item in items if unfit & {mark.name for mark in item.iter_markers()}]
    config.hook.pytest_deselected(items=others)
    items[:] = [item for item in items if item not in others]
    for item in items:
        item.add_marker(pytest.mark.xdist_group("spark" if "spark" in item.fixturenames else "plain"))


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """The folder behind ``viewfs://store/data``: a real Hadoop file system that is not the local one."""
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="session")
def spark(tmp_path_factory, store, pytestconfig):
    """A session as a user might have it: Spark's defaults, in a time zone that is not UTC."""
    import pyspark
    from pyspark.sql import SparkSession

    from convprob_spark.cli.delta_jars import JARS_VARIABLE, delta_settings

    kind = pytestconfig.getoption("--spark")
    options = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.memory": "2g",
        "spark.driver.extraJavaOptions": SHORT_RUN,
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.session.timeZone": "America/Los_Angeles",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.hadoop.fs.viewfs.mounttable.store.link./data": store.as_uri(),
        "spark.databricks.delta.snapshotPartitions": "1",
        "spark.connect.grpc.binding.address": "127.0.0.1",
    }
    if kind != "plain":
        options |= delta_settings(pyspark.__version__, os.environ.get(JARS_VARIABLE))
    if pytestconfig.getoption("--ansi"):
        options["spark.sql.ansi.enabled"] = pytestconfig.getoption("--ansi")
    builder = SparkSession.builder.config(map=options)
    session = (builder.remote("local[2]") if kind == "connect" else builder.master("local[2]")).getOrCreate()
    pyspark.SparkContext._active_spark_context.setLogLevel("OFF")
    yield session
    session.stop()


@pytest.fixture
def nothing_stays_cached(spark):
    """Nothing new, that is: Delta keeps caches of its own."""
    from pyspark import SparkContext

    cached = SparkContext._active_spark_context._jsc.getPersistentRDDs  # Under Connect, the server's.
    before = set(cached())
    yield
    assert set(cached()) <= before


@pytest.fixture(scope="session")
def real_logs():
    if "CONVPROB_REAL_LOGS" not in os.environ:
        pytest.skip("CONVPROB_REAL_LOGS does not name a folder with the Criteo and Olist logs: see docs/development.md")
    return Path(os.environ["CONVPROB_REAL_LOGS"])


@pytest.fixture
def convprob(spark):
    """Runs a command in this process, where it finds the tests' session."""
    from typer.testing import CliRunner

    from convprob_spark.cli.main import app

    def run(*arguments, exit_code=0):
        result = CliRunner().invoke(app, list(map(str, arguments)))
        assert result.exit_code == exit_code, result.output
        return result

    return run
