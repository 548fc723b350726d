"""What --overwrite and a load refuse."""

import json
import os
import shutil

import pandas as pd
import pytest
from support import PROJECT

from convprob_spark import ConversionModel, InputError
from convprob_spark.backends.spark.backend import SparkBackend
from convprob_spark.io.outputs.sinks import FolderSink, Sink
from convprob_spark.io.outputs.targets import MARKER, check_apart

SAVED = PROJECT / "tests/model/format-1/weibull"


@pytest.fixture
def model(tmp_path):
    return shutil.copytree(SAVED, tmp_path / "model")


@pytest.mark.parametrize(
    ("source", "output", "overlaps"),
    [
        ("logs/*/part-*", "logs/monday", True),
        ("logs/*.csv", "logs/scores.csv", True),
        ("logs/{a,b}.csv", "logs/b.csv", True),
        ("logs/[^a].csv", "logs/b.csv", True),
        ("logs/[1].csv", "logs/[1].csv", True),
        ("link/a.csv", "logs/../logs/a.csv", True),
        ("logs/*.csv", "logs/out/scores.csv", False),
        ("logs/{a,b}.csv", "logs/c.csv", False),
        ("logs", "logs-scored", False),
    ],
)
def test_an_output_is_kept_apart_from_the_input(backend, tmp_path, source, output, overlaps):
    (tmp_path / "logs").mkdir()
    (tmp_path / "link").symlink_to("logs")
    try:
        check_apart(backend, f"{tmp_path}/{output}", "--output", [f"{tmp_path}/{source}"])
        refusal = ""
    except InputError as error:
        refusal = str(error)
    assert ("overlaps the input" in refusal) == overlaps


@pytest.mark.parametrize("name", ["notes.txt", ".git", "_mine", "results.csv"])
def test_a_folder_of_ours_is_not_replaced_once_it_holds_something_else(backend, tmp_path, name):
    sink = FolderSink(backend, str(tmp_path / "report"), overwrite=True)
    sink.write({"page.html": b"old"})
    (tmp_path / "report/.DS_Store").touch()
    sink.check()
    (tmp_path / "report" / name).touch()  # During the run.
    with pytest.raises(InputError, match=f'holds "{name}", which convprob did not write'):
        sink.write({"page.html": b"new"})
    assert (tmp_path / "report/page.html").read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["report"]


def test_a_report_of_the_first_release_is_replaced(backend, tmp_path):
    for name in (MARKER, "results.csv", "report.html"):
        (tmp_path / name).touch()
    FolderSink(backend, str(tmp_path), overwrite=True).write({"page.html": b""})
    assert sorted(os.listdir(tmp_path)) == [MARKER, "page.html"]


def test_a_pipe_is_not_replaced(backend, tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    with pytest.raises(InputError, match="a device or a pipe"):
        Sink(backend, str(tmp_path / "pipe.csv"), overwrite=True).check()


def test_a_model_is_not_replaced_once_it_holds_something_else(spark, model):
    writer = ConversionModel.load(str(model)).write().overwrite()
    for foreign in (model / ".git", model / "fit/notes.txt"):
        foreign.touch()
        with pytest.raises(InputError, match=f'holds "{foreign.name}"'):
            writer.save(str(model))
        foreign.unlink()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"class": "other_package.Model"}, "not a ConversionModel"),
        ({"defaultParamMap": {"__class__": None}}, 'no Param "__class__"'),
        ({"paramMap": {"l2": "strong"}}, "incomplete or damaged"),
        ({"paramMap": ["l2"]}, "incomplete or damaged"),
    ],
)
def test_metadata_sets_params_and_nothing_else(spark, model, change, message):
    file = model / "metadata/part-00000"
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    with pytest.raises(InputError, match=message):
        ConversionModel.load(str(model))


def test_a_models_stored_condition_is_never_evaluated(spark, model):
    ConversionModel.load(str(model)).setWhere("raise_error('run') is null").write().overwrite().save(str(model))
    clicks = spark.read.csv(str(SAVED.parent / "clicks.csv"), header=True)
    scored = ConversionModel.load(str(model)).transform(clicks).collect()
    assert len(scored) == len(pd.read_csv(SAVED.parent / "clicks.csv"))


def test_spark_reads_the_new_file_and_none_of_a_killed_runs_leftovers(spark, tmp_path):
    backend = SparkBackend(spark)
    spark.range(3).coalesce(1).write.csv(str(tmp_path / "first"))
    (file,) = (tmp_path / "first").glob("part-*")
    assert file.with_name(f".{file.name}.crc").exists()
    Sink(backend, str(file), overwrite=True, header=False).write(backend.table(spark.range(7, 9)))

    class Killed(SparkBackend):
        def write_files(self, *arguments):
            super().write_files(*arguments)
            shutil.copytree(tmp_path / "first", tmp_path / "killed")

    Sink(Killed(spark), str(tmp_path / "first/day=1.csv")).write(backend.table(spark.range(5)))
    assert len(list((tmp_path / "killed").glob("_*/*/*/part-*"))) > 0
    for path in ("killed", "killed/*"):
        rows = spark.read.csv(f"{tmp_path}/{path}", recursiveFileLookup=True).collect()
        assert sorted(row[0] for row in rows) == ["7", "8"]


def test_a_catalog_table_gets_its_separator_and_only_ours_is_replaced(spark):
    backend = SparkBackend(spark)
    sink = Sink(backend, "table:tabbed", "tsv", overwrite=True, signature="id")
    sink.write(backend.table(spark.range(1).selectExpr("id", "' a,b' as note")))
    assert spark.table("tabbed").collect() == [(0, " a,b")]
    assert "0\t a,b" in [row[0] for row in spark.read.text([*spark.table("tabbed").inputFiles()]).collect()]
    sink.check()
    with pytest.raises(InputError, match='a table without "p_conversion"'):
        Sink(backend, "table:tabbed", overwrite=True).check()
