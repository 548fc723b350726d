import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# The tests' matrices are small, and BLAS threads would only compete with Spark for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["PYSPARK_PYTHON"] = sys.executable

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """A session as a user might have it: Spark's defaults, in a time zone that is not UTC."""
    from pyspark.sql import SparkSession

    options = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.memory": "2g",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.session.timeZone": "America/Los_Angeles",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    session = SparkSession.builder.master("local[2]").config(map=options).getOrCreate()
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


@pytest.fixture(scope="session")
def real_logs():
    if "CONVPROB_REAL_LOGS" not in os.environ:
        pytest.skip("CONVPROB_REAL_LOGS does not name a folder with the Criteo and Olist logs: see docs/development.md")
    return Path(os.environ["CONVPROB_REAL_LOGS"])
