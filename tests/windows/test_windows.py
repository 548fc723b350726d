"""The commands as a user of Windows writes them. ``make test-windows`` runs these under Wine."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import convprob_spark

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="These are for Windows: make test-windows")
TIMES = "--click-time", "clicked_at", "--conversion-time", "ordered_at"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("My Dätä")
    convprob_spark.main(["simulate", "--shop", "--rows", "5000", "--output", str(folder / "shop.csv")])
    convprob_spark.main(["fit", "--input", str(folder / "shop.csv"), *TIMES, "--output", str(folder / "model")])
    return folder


SPELLINGS = {
    "backslashes": str,
    "forward slashes": Path.as_posix,
    "a URI": Path.as_uri,
    "relative": lambda path: os.path.relpath(path),
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_each_spelling_of_a_path_reads_and_replaces_every_row(convprob_local, folder, spell, monkeypatch):
    monkeypatch.chdir(folder.parent)
    paths = "--model", spell(folder / "model"), "--input", spell(folder / "shop.csv")
    for name in ("out.csv", "out.csv", "out.jsonl", "out", "out", "out.xlsx"):
        convprob_local("score", *paths, "--output", spell(folder / name), "--overwrite")
    tables = (
        pd.read_csv(folder / "out.csv"),
        pd.read_json(folder / "out.jsonl", lines=True),
        pd.read_parquet(folder / "out"),
    )
    assert [table.p_conversion.count() for table in tables] == [5000] * 3
    with zipfile.ZipFile(folder / "out.xlsx") as book:
        assert book.read("xl/worksheets/sheet1.xml").count(b"<row ") == 5001


def test_partitions_globs_and_a_time_zone(folder, tmp_path):
    shop = pd.read_csv(folder / "shop.csv")
    shop.assign(half=shop.index % 2).to_parquet(tmp_path / "log", partition_cols=["half"])
    options = {"click_time": "clicked_at", "conversion_time": "ordered_at", "timezone": "Europe/Berlin"}
    model = convprob_spark.fit(f"{tmp_path}\\log\\", categorical="half", **options)
    assert model.nowcast(tmp_path / "log", by=["week", "half"]).groupby("half").clicks.sum().tolist() == [2500] * 2
    assert convprob_spark.fit(tmp_path / "log" / "half=0" / "*.parquet", **options).summary.to_dict()["clicks"] == 2500


def test_an_output_inside_the_input_is_refused(convprob_local, folder):
    flags = "--model", folder / "model", "--input", folder / "shop.csv", "--overwrite"
    assert "overlaps" in convprob_local("score", *flags, "--output", folder / "MODEL" / "x.csv", exit_code=2).stderr


def test_a_file_that_another_program_has_open_is_left_as_it_is(convprob_local, folder, tmp_path):
    (tmp_path / "out.csv").write_text("old")
    flags = "--model", folder / "model", "--input", folder / "shop.csv", "--output", tmp_path / "out.csv", "--overwrite"
    with open(tmp_path / "out.csv"):
        assert "Cannot write" in convprob_local("score", *flags, exit_code=2).stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_names_that_the_code_page_lacks_reach_the_page_and_do_not_stop_the_text(folder, tmp_path):
    pd.read_csv(folder / "shop.csv").assign(campaign="夏 Größe").to_csv(tmp_path / "log.csv", index=False)
    flags = (
        "--model",
        folder / "model",
        "--input",
        tmp_path / "log.csv",
        "--by",
        "campaign",
        "--report",
        tmp_path / "a.html",
    )
    done = subprocess.run([sys.executable, "-m", "convprob_spark", "nowcast", *flags], capture_output=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "Größe" in done.stdout.decode("cp1252")
    assert "夏 Größe" in (tmp_path / "a.html").read_text(encoding="utf-8")
