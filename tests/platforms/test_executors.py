"""The check on the executors' versions. tests/cluster has executors that fail it."""

import numpy as np
import pytest
from pyspark import SparkContext

from convprob_spark import ConvprobError, __version__
from convprob_spark.backends.spark.startup.environments import check_executors, compare_versions, executor_versions

OURS = {"convprob_spark": __version__, "numpy": np.__version__}


def test_an_executor_reports_its_versions(spark):
    assert executor_versions(spark) == OURS


def test_a_local_master_is_not_checked(spark, monkeypatch):
    monkeypatch.setattr("convprob_spark.backends.spark.startup.environments._checked", set())
    scheduler = SparkContext._active_spark_context._jsc.sc().dagScheduler()  # Under Connect, the server's.
    before = scheduler.numTotalJobs()
    check_executors(spark)
    assert scheduler.numTotalJobs() == before


def test_only_numpys_major_version_must_match():
    major = int(np.__version__.partition(".")[0])
    compare_versions(OURS | {"numpy": f"{major}.0.0"})
    with pytest.raises(ConvprobError, match=rf"NumPy {np.__version__}, and the executors have {major + 1}\.0\.0"):
        compare_versions(OURS | {"numpy": f"{major + 1}.0.0"})
