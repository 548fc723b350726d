"""A driver that is killed, a store that stops, and two drivers at one Delta table."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cluster import drivers
from cluster.processes import PATIENCE, kill_family
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from support import FLAGS, PROJECT

from convprob_spark.backends.spark.backend import SparkBackend
from convprob_spark.backends.spark.files.locations import locate
from convprob_spark.backends.spark.files.managed_tables import SparkDeltaTable
from convprob_spark.io.storage.object_folders import INCOMPLETE
from convprob_spark.workflows.fit import fit_model

MODEL = "hdfs:///faults/model"
LOG = "s3a://ads/faults/log"


@pytest.fixture(scope="module", autouse=True)
def log_and_model(upload, clicks, tmp_path_factory):
    folder = tmp_path_factory.mktemp("log")
    for part in range(2):
        clicks[part::2].to_parquet(folder / f"{part}.parquet", index=False)
    upload(folder, LOG)
    upload(PROJECT / "tests/model/format-1/weibull", MODEL)


class OtherDriver:
    """A second process with a JVM and a session of its own. It is started on first use, and again after a kill."""

    def __init__(self, delta_jars):
        self._jars, self._pool = delta_jars, None

    def submit(self, function, *arguments):
        if self._pool is None:
            spawn = multiprocessing.get_context("spawn")
            self._pool = ProcessPoolExecutor(1, spawn, drivers.start_quietly, (self._jars,))
        return self._pool.submit(function, *arguments)

    def kill(self):
        if self._pool is not None:
            for pid in list(self._pool._processes):
                kill_family(pid)
            self._pool.shutdown()
            self._pool = None


@pytest.fixture(scope="module")
def other(cluster, spark):
    driver = OtherDriver(cluster.tools.ivy / "jars")
    yield driver
    driver.kill()


@pytest.mark.parametrize("table", ["s3a://ads/faults/shared", "hdfs:///faults/shared"])
def test_two_writers_to_one_delta_table_lose_no_range(spark, other, tmp_path_factory, table):
    """In the first round both create the table, and in the second both add to it."""
    for first in (0, 2):
        meeting = tmp_path_factory.mktemp("meeting")
        theirs = other.submit(drivers.write_range, table, first, meeting)
        drivers.write_range(table, first + 1, meeting)
        theirs.result(PATIENCE)
    assert sorted(row.number for row in spark.read.format("delta").load(table).collect()) == [0, 1, 2, 3]


def test_a_driver_killed_in_mid_write_leaves_a_folder_that_every_reader_refuses(
    convprob_in_session, cluster, spark, other, files, clicks
):
    output = "s3a://ads/faults/killed"
    score = ["score", "--model", MODEL, "--input", LOG, "--output", output, "--overwrite"]
    convprob_in_session(*score)

    def parts():
        return {child.name for child in locate(spark, output).children() if child.name.startswith("part-")}

    old, deadline = parts(), time.monotonic() + PATIENCE
    run = other.submit(drivers.run_until_one_file_has_moved, [*score, "--labels"])
    while not parts() - old:
        assert not run.done(), run.exception()
        assert time.monotonic() < deadline
        time.sleep(0.1)
    other.kill()
    assert (len(parts()), len(old)) == (1, 2)

    read = "score", "--model", MODEL, "--input", output, "--output", f"{output}-again"
    assert "is incomplete: a run is writing it, or was stopped" in convprob_in_session(*read, exit_code=2).stderr
    for kind in ("parquet", "csv", "json"):
        with pytest.raises((Py4JJavaError, PySparkException), match=INCOMPLETE):
            spark.read.schema("price double").format(kind).load(output).collect()
    with pytest.raises(pa.ArrowInvalid, match=INCOMPLETE):
        pq.read_table(output.removeprefix("s3a://"), filesystem=cluster.s3.files())

    # The next run first finishes what the killed one had begun.
    assert "Pass --overwrite" in convprob_in_session(*score[:-1], exit_code=2).stderr
    assert len(spark.read.parquet(output).select("p_label").collect()) == len(clicks)
    convprob_in_session(*score)
    assert spark.read.parquet(output).count() == len(clicks)
    assert not [name for name in files("s3a://ads/faults") if name.startswith("_")]


@contextmanager
def s3_stopped_before(cluster, function):
    try:
        with drivers.before_each_call(function, cluster.s3.stop):
            yield
    finally:
        cluster.s3.stop()
        cluster.s3.start()


STOPS = {
    "fit": (fit_model, ("fit", *FLAGS, "--output", MODEL)),
    "score": (SparkBackend.write_files, ("score", "--model", MODEL, "--output", "s3a://ads/faults/kept")),
    "delta": (SparkDeltaTable.write, ("score", "--model", MODEL, "--output", "hdfs:///faults/kept.delta")),
}


@pytest.mark.parametrize("case", STOPS)
def test_a_store_that_stops_in_mid_read_gives_a_clear_error_and_replaces_nothing(
    convprob_in_session, cluster, spark, files, case
):
    """The log has been listed and its columns are known, but its rows have not been read."""
    function, command = STOPS[case]
    output, command = command[-1], (*command, "--input", LOG, "--overwrite")
    if not locate(spark, output).exists():
        convprob_in_session(*command)
    before = files(output)
    with s3_stopped_before(cluster, function):
        message = convprob_in_session(*command, exit_code=2).stderr
    assert message.startswith("Error: Cannot reach the store")
    assert "Check that it is running" in message
    assert message.count("\n") == 1
    assert files(output) == before
