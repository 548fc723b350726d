"""Delta tables on both engines. Each engine also reads and adds to what the other wrote."""

import inspect
import json
import os
import time
from datetime import datetime, timezone

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake
from support import FLAGS, OPTIONS, START, assert_same_fit, estimator, fit_local, make_log, to_spark

from convprob_spark import InputError, Model, load
from convprob_spark.backends.local.delta import READS_DELTA
from convprob_spark.backends.spark.backend import SparkBackend
from convprob_spark.durations import DAY
from convprob_spark.errors import NeedsSparkError
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_source
from convprob_spark.workflows.models import TrainedModel

pytestmark = pytest.mark.delta

LOG = make_log(1500).assign(id=range(1500))
FIRST = LOG[:1000]


@pytest.fixture(autouse=True)
def recent_pyarrow(request):
    parameters = request.node.callspec.params if hasattr(request.node, "callspec") else {}
    is_local = parameters.get("engine") == "local" or "local" in inspect.signature(request.function).parameters
    if is_local and not READS_DELTA:
        pytest.skip("With this pyarrow, Delta tables are left to Spark.")


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """Its path, and a time between its two versions. The second has replaced the first one's files."""
    path = tmp_path_factory.mktemp("delta") / "it's a `log`"
    write_deltalake(path, pa.table(FIRST), partition_by="device")
    os.utime(next(path.glob("_delta_log/*.json")), (time.time() - 60,) * 2)
    write_deltalake(path, pa.table(LOG), mode="overwrite")
    return path, datetime.fromtimestamp(time.time() - 30, timezone.utc).isoformat()


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("fitted") / "model"
    Model(TrainedModel(fit_local(LOG), OPTIONS)).save(path)
    return path


def read(backend, path):
    return open_source(backend, str(path), ReadOptions())


def test_a_fit_records_its_version_and_has_one_row_of_history(convprob, backend, table, tmp_path):
    def fit(source, *flags):
        outputs = "--output", tmp_path / "model", "--overwrite", "--history", tmp_path / "history"
        return json.loads(convprob("fit", "--input", source, *FLAGS, *outputs, "--json", *flags).stdout)

    earlier = fit(f"{table[0]}@v0", "--as-of", START + 40 * DAY)
    assert_same_fit(earlier, fit_local(FIRST, as_of=START + 40 * DAY))
    fit(table[0], "--estimator", "naive")
    found = fit(table[0])
    assert_same_fit(found, fit_local(LOG))
    saved = load(tmp_path / "model").summary.to_dict()
    assert saved["tables"] == {"clicks": {"path": str(table[0]), "version": 1}}

    history = read(backend, tmp_path / "history").table.collect().sort_by("as_of").to_pylist()
    rows = [(row["as_of"].timestamp(), row["adjusted_rate"]) for row in history]
    assert rows == [(summary["as_of_seconds"], summary["adjusted_rate"]) for summary in (earlier, found)]


def test_a_time_is_pinned_to_a_version(backend, table):
    assert read(backend, f"{table[0]}@{table[1]}").pinned["version"] == 0


def test_a_name_is_pinned_to_a_version(spark):
    sales = to_spark(spark, LOG.dropna()[["id", "sale"]])
    sales.write.format("delta").saveAsTable("sales")
    model = estimator(conversions="table:sales", keyCol="id").fit(to_spark(spark, LOG.drop(columns="sale")))
    assert_same_fit(model.summary.to_dict(), fit_local(LOG))
    assert model.summary.to_dict()["tables"] == {"conversions": {"path": "table:sales", "version": 0}}
    pinned = read(SparkBackend(spark), "table:sales").table.frame
    sales.write.format("delta").mode("append").saveAsTable("sales")
    assert pinned.count() == LOG.sale.count()


def score_ranges(runners, model, log, path, output):
    """A day, a backfill and a retry, each by the next of the runners. Gives the ids that should then be there."""
    edge = int(LOG.click[5])
    for convprob, first in zip(runners, (edge, edge - DAY, edge), strict=True):
        flags = "--model", model, "--input", path, "--output", output
        result = convprob("score", *flags, "--clicks-from", first, "--clicks-until", first + DAY)
        assert f"of {log.click.between(first, first + DAY, 'left').sum()} rows" in result.stdout
        assert "1 rows of the input are in no range" in result.stderr
    return list(log.id[log.click.between(edge - DAY, edge + DAY, "left")])


def ids(backend, path):
    return sorted(map(int, read(backend, path).table.collect()["id"].to_pylist()))


UNTIMED = LOG.assign(click=LOG.click.mask(LOG.index == 0))


def test_scores_replace_only_their_own_range(convprob, backend, model, tmp_path):
    UNTIMED.to_csv(tmp_path / "log", index=False)
    expected = score_ranges([convprob] * 3, model, UNTIMED, tmp_path / "log", tmp_path / "scores.delta")
    assert ids(backend, tmp_path / "scores.delta") == expected


def test_a_first_write_that_was_killed_does_not_block_the_next(convprob_in_session, spark, model, tmp_path):
    (tmp_path / "scores/_delta_log").mkdir(parents=True)
    (tmp_path / "scores/part-00000.parquet").write_text("cut short")
    FIRST.to_parquet(tmp_path / "log")
    convprob_in_session("score", "--model", model, "--input", tmp_path / "log", "--output", tmp_path / "scores")
    assert ids(SparkBackend(spark), tmp_path / "scores") == list(FIRST.id)


@pytest.mark.parametrize("spark_first", [False, True])
def test_the_engines_take_turns_at_one_table(convprob_local, convprob_in_session, local, model, tmp_path, spark_first):
    UNTIMED.to_csv(tmp_path / "log", index=False)
    runners = ([convprob_local, convprob_in_session] * 2)[spark_first:][:3]
    expected = score_ranges(runners, model, UNTIMED, tmp_path / "log", tmp_path / "scores.delta")
    assert ids(local, tmp_path / "scores.delta") == expected


def test_ranges_of_timestamps_in_a_named_table_with_an_odd_name(convprob_in_session, spark, model, tmp_path):
    times = {name: pd.to_datetime(UNTIMED[name], unit="s", utc=True) for name in ("click", "sale")}
    UNTIMED.assign(**times, **{"a note": "x"}).to_parquet(tmp_path / "log", coerce_timestamps="us")
    expected = score_ranges([convprob_in_session] * 3, model, UNTIMED, tmp_path / "log", "table:scores")
    assert ids(SparkBackend(spark), "table:scores") == expected


@pytest.mark.parametrize("feature", [("enableDeletionVectors", "true"), ("columnMapping.mode", "name")], ids=str)
def test_a_table_whose_files_are_not_its_rows_is_left_to_spark(local, spark, tmp_path, feature):
    spark.range(3).write.format("delta").option(f"delta.{feature[0]}", feature[1]).save(str(tmp_path))
    with pytest.raises(NeedsSparkError, match=r"uses .*(deletionVectors|columnMapping)"):
        read(local, tmp_path)


def test_what_is_refused(convprob, table, model, tmp_path):
    LOG.to_parquet(tmp_path / "log.parquet")

    def fit(source, *flags):
        return convprob("fit", "--input", source, *FLAGS, "--output", tmp_path / "model", *flags, exit_code=2).stderr

    assert "Cannot read the Delta table" in fit(f"{table[0]}@v9")
    assert "no version from 2001-01-01" in fit(f"{table[0]}@2001-01-01")
    assert "has no versions" in fit(tmp_path / "log.parquet@v1")
    assert "overlaps the input" in fit(f"{table[0]}@v0", "--history", table[0])
    assert "never written to" in fit(tmp_path / "log.parquet", "--history", table[0])
    score = "score", "--model", model, "--input", tmp_path / "log.parquet", "--overwrite", "--output"
    assert "never written to" in convprob(*score, table[0], exit_code=2).stderr
    assert "go together" in convprob(*score, tmp_path / "out", "--clicks-from", START, exit_code=2).stderr


def test_a_tables_name_is_never_run_as_sql(spark):
    with pytest.raises(InputError, match="not a table's name"):
        read(SparkBackend(spark), "table:sales; drop table sales")
