"""Checking that the executors can run what the driver sends them, before they are sent any data."""

import json
from collections.abc import Callable
from weakref import WeakSet

import numpy as np
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from convprob_spark import __version__
from convprob_spark.backends.spark.errors import PACK_AGAIN, clear_errors, missing_module
from convprob_spark.backends.spark.sessions import is_local
from convprob_spark.errors import ConvprobError

_checked: WeakSet[SparkSession] = WeakSet()


def check_executors(spark: SparkSession) -> None:
    """Run one small task, once for each session. With a local master, run none."""
    if spark not in _checked:
        if not _has_local_master(spark):
            compare_versions(executor_versions(spark))
        _checked.add(spark)


def _has_local_master(spark: SparkSession) -> bool:
    try:
        return is_local(spark.conf.get("spark.master", None))
    except PySparkException:  # A platform may hide the setting.
        return False


def executor_versions(spark: SparkSession) -> dict[str, str]:
    """Return an executor's version of each module. Spark itself compares the versions of Python."""
    report = F.udf(_reporter(), "string", useArrow=False)
    with clear_errors():
        versions = json.loads(spark.range(0, 1, 1, 1).select(report("id")).collect()[0][0])
    if "missing" in versions:
        raise missing_module(versions["missing"])
    if "broken" in versions:
        raise ConvprobError(f"The executors' Python cannot import {versions['broken']}. {PACK_AGAIN}")
    return dict(versions)


def _reporter() -> Callable[[int], str]:
    """Make the function that reports versions. Being nested, it is pickled whole and runs without this package."""

    def report(_: int) -> str:
        import importlib
        import json

        versions = {}
        for name in ("convprob_spark", "numpy"):
            try:
                versions[name] = importlib.import_module(name).__version__
            except Exception as error:
                if isinstance(error, ModuleNotFoundError) and error.name == name:
                    return json.dumps({"missing": name})
                cause = str(error.__cause__ or error).strip().rpartition("\n")[2].rstrip(". ")
                return json.dumps({"broken": f"{name}: {cause[:300]}"})
        return json.dumps(versions)

    return report


def compare_versions(executors: dict[str, str]) -> None:
    """Refuse executors with another convprob-spark, or another major version of NumPy, whose pickles differ."""
    package, numpy = executors["convprob_spark"], executors["numpy"]
    differences = []
    if package != __version__:
        differences.append(f"The driver has convprob-spark {__version__}, and the executors have {package}.")
    if numpy.partition(".")[0] != np.__version__.partition(".")[0]:
        differences.append(f"The driver has NumPy {np.__version__}, and the executors have {numpy}.")
    if differences:
        raise ConvprobError(" ".join([*differences, PACK_AGAIN]))
