"""Sources whose files hold other rows than they seem to, and files that would exhaust a reader."""

import json
from datetime import datetime, timezone

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from convprob_spark import InputError
from convprob_spark.backends.local.delta import READS_DELTA
from convprob_spark.errors import NeedsSparkError
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_source

needs_delta = pytest.mark.skipif(not READS_DELTA, reason="This pyarrow is too old for delta-rs.")


def rows_of(backend, path):
    return open_source(backend, str(path), ReadOptions()).table.collect()


def delta_table(path, *overwrites, **options):
    from deltalake import write_deltalake

    for rows in overwrites:
        write_deltalake(str(path), pa.table(rows), mode="overwrite", **options)
    return path


def test_a_streams_folder_has_only_the_files_that_its_log_names(spark, local, tmp_path):
    from convprob_spark.backends.spark.backend import spark_backend

    spark.range(4).write.parquet(str(tmp_path / "source"))
    stream = spark.readStream.schema("id long").parquet(str(tmp_path / "source")).writeStream.trigger(availableNow=True)
    stream.start(str(tmp_path / "sink"), checkpointLocation=str(tmp_path / "state")).awaitTermination()
    pq.write_table(pa.table({"id": [9]}), tmp_path / "sink" / "part-of-a-failed-batch.parquet")
    with spark_backend(spark) as backend:
        table = open_source(backend, str(tmp_path / "sink"), ReadOptions()).table
        assert table.select({"id": "id"}).sum(len) == 4
    with pytest.raises(NeedsSparkError, match="a stream's output"):
        rows_of(local, tmp_path / "sink")


@needs_delta
@pytest.mark.parametrize("part", ["k=a", "k=*", "k=a/*.parquet", "*/*.parquet"])
def test_a_part_of_a_delta_table_is_refused(backend, tmp_path, part):
    table = delta_table(tmp_path / "log", {"k": ["a"], "x": [1]}, {"k": ["a"], "x": [2]}, partition_by="k")
    with pytest.raises(InputError, match="is inside the Delta table"):
        rows_of(backend, table / part)


@needs_delta
def test_a_delta_table_with_sparks_own_timestamps_keeps_a_far_date(local, tmp_path):
    rows = pa.table({"at": pa.array([datetime(9999, 12, 31, tzinfo=timezone.utc)], pa.timestamp("us", "UTC"))})
    (file,) = delta_table(tmp_path / "log", rows).glob("*.parquet")
    pq.write_table(rows, file, use_deprecated_int96_timestamps=True, store_schema=False)
    assert rows_of(local, tmp_path / "log")["at"].equals(rows["at"])


@needs_delta
def test_a_shallow_clone_is_left_to_spark(local, tmp_path):
    source, clone = (delta_table(tmp_path / name, {"x": [1]}) for name in ("source", "clone"))
    (commit,), (file,) = (clone / "_delta_log").glob("*.json"), source.glob("*.parquet")
    actions = list(map(json.loads, commit.read_text().splitlines()))
    next(action["add"] for action in actions if "add" in action)["path"] = file.as_uri()
    commit.write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(NeedsSparkError, match="shallow clone"):
        rows_of(local, clone)


@pytest.mark.parametrize(("opening", "closing"), [('{"a":', "}"), ("[", "]")])
def test_json_that_is_nested_very_deep_is_refused_or_set_aside(local, tmp_path, opening, closing):
    def write(depth):
        (tmp_path / "log.jsonl").write_text(f'{{"t":1}}\n{{"t":2,"a":{opening * depth}1{closing * depth}}}\n')
        return tmp_path / "log.jsonl"

    with pytest.raises(InputError, match="hundreds of levels deep"):
        rows_of(local, write(600))
    assert rows_of(local, write(100_000))["t"].to_pylist() == [1, None]


@pytest.mark.parametrize("cell", ["Z1048576", "XFD1048576", "XFD900"])
def test_a_workbook_with_one_far_cell_is_refused(local, tmp_path, cell):
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["click", 1, 2])
        sheet.write(cell, "stray")
    with pytest.raises(InputError, match=f"only 4 filled cells, which reach as far as {cell}"):
        rows_of(local, tmp_path / "log.xlsx")


def test_a_far_cell_that_has_only_a_format_does_not_count(local, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["click", 1, 2])
        sheet.write_blank("Z1048576", None, book.add_format({"bold": True}))
    assert pd.to_numeric(rows_of(local, tmp_path / "log.xlsx")["click"].to_pandas()).tolist() == [1, 2]
