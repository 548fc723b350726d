"""Spark drivers with a local master, which use the cluster's file systems, and what they do in the tests of faults."""

import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import pyarrow as pa
import pyspark
from cluster.processes import PATIENCE
from pyspark.sql import SparkSession

from convprob_spark import main
from convprob_spark.backends.spark.backend import spark_backend
from convprob_spark.backends.spark.files.hadoop import HadoopLocation
from convprob_spark.backends.spark.startup.delta_jars import delta_settings
from convprob_spark.backends.table import TimeRange
from convprob_spark.events.columns.types import INSTANT
from convprob_spark.io.outputs.sinks import Sink

EXAMPLE = Path(__file__).parents[2] / "conf/spark-defaults.conf"


def start_session(delta_jars: Path) -> SparkSession:
    """With the settings of conf/spark-defaults.conf, and Delta's jars from a folder."""
    settings = dict(re.findall(r"^(spark\S+) +(\S+)", EXAMPLE.read_text(), re.MULTILINE))
    del settings["spark.jars.packages"]
    settings |= delta_settings(pyspark.__version__, str(delta_jars))
    spark = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    spark.sparkContext.setLogLevel("OFF")
    return spark


def start_quietly(delta_jars: Path) -> None:
    start_session(delta_jars)


@contextmanager
def before_each_call(function: Callable[..., Any], action: Callable[[], None]) -> Iterator[None]:
    """Bring about a fault at an exact point of a run, in this thread or one that it starts."""

    def watch(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and frame.f_code is function.__code__:
            action()

    sys.setprofile(watch)
    threading.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(None)
        threading.setprofile(None)


def run_until_one_file_has_moved(arguments: list[str]) -> None:
    """Run a command, but hold up every rename after the first, so that the process can be killed there."""
    first = threading.Lock()
    with before_each_call(HadoopLocation.rename, lambda: first.acquire(blocking=False) or time.sleep(PATIENCE)):
        main(arguments)


def write_range(path: str, number: int, meeting: Path) -> None:
    """Write one range of a Delta table, as nearly at the same moment as another writer as the two are allowed to."""
    rows = pa.RecordBatch.from_pydict({"p_click_time": pa.array([number], INSTANT), "number": [number]})

    def meet(stage: str, seconds: float) -> bool:
        (meeting / f"{stage}-{number}").touch()
        deadline = time.monotonic() + seconds
        while len(list(meeting.glob(f"{stage}-*"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.002)
        return time.monotonic() < deadline

    def task(_: int) -> pa.RecordBatch:
        meet("writing", 4)  # Where the writers take turns, the other does not come.
        return rows

    with spark_backend(SparkSession.active()) as backend:
        sink = Sink(backend, path, "delta", part=TimeRange("p_click_time", number, number + 1))
        sink.check()
        table = backend.generate(1, task, rows.schema)
        assert meet("ready", PATIENCE)
        sink.write(table)
