"""Files of each format, read as the commands read them."""

import gzip

import pandas as pd
import pytest
from support import assert_same_fit, estimator, fit_local, make_log, to_spark

from convprob_spark import InputError
from convprob_spark.backends.spark.backend import spark_backend
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_source

LOG = make_log(1000)
DATED = LOG.assign(click=pd.to_datetime(LOG.click, unit="s"), sale=pd.to_datetime(LOG.sale, unit="s"))


def in_two_orders(path):
    path.mkdir()
    LOG[:400].to_csv(path / "a.csv", index=False)
    LOG[400:].iloc[:, ::-1].to_csv(path / "b.csv", index=False)


WRITERS = {
    "log.csv": lambda path: LOG.to_csv(path),
    "iso [1].tsv.gz": lambda path: DATED.to_csv(path, sep="\t", index=False),
    "excel.txt": lambda path: DATED.to_csv(path, sep=";", index=False, encoding="utf-16", lineterminator="\r\n"),
    "log.jsonl": lambda path: DATED.to_json(path, orient="records", lines=True, date_format="iso"),
    "log.parquet": lambda path: DATED.to_parquet(path, coerce_timestamps="us"),
    "folder": in_two_orders,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_fit(fit_file, tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_same_fit(fit_file(tmp_path / name), fit_local(LOG))


def test_a_file_without_a_header(fit_file, tmp_path):
    (tmp_path / "log.gz").write_bytes(gzip.compress(LOG.to_csv(sep="\t", index=False, header=False).encode()))
    assert_same_fit(fit_file(tmp_path / "log.gz", ReadOptions(columns=tuple(LOG.columns))), fit_local(LOG))


def test_a_catalog_table(spark):
    to_spark(spark, LOG).createOrReplaceTempView("clicks")
    with spark_backend(spark) as backend:
        read = open_source(backend, "table:clicks", ReadOptions()).table.frame
    assert_same_fit(estimator().fit(read).summary.to_dict(), fit_local(LOG))


def test_where_compares_a_csv_files_numbers_as_numbers(fit_file, tmp_path):
    LOG.to_csv(tmp_path / "log.csv")
    found = fit_file(tmp_path / "log.csv", where="price > 45 and campaign != 'b'")
    assert_same_fit(found, fit_local(LOG[(LOG.price > 45) & (LOG.campaign != "b")]))


@pytest.mark.parametrize("name", ["log.csv", "log.jsonl"])
def test_a_line_cut_short_is_set_aside_and_not_taken_for_no_conversion(fit_file, tmp_path, name):
    WRITERS[name](tmp_path / name)
    (tmp_path / name).write_text((tmp_path / name).read_text()[:-25])
    found = fit_file(tmp_path / name)
    assert found["set_aside"] == {"malformed line": 1}
    assert_same_fit(found, fit_local(LOG[:-1]))


@pytest.mark.parametrize(
    ("files", "path", "message"),
    [
        ({}, "absent.csv", "no file or folder"),
        ({}, "*.csv", "no data"),
        ({"a.csv": b""}, "a.csv", "is empty|no data"),
        ({"a.csv": b"PK\x03\x04"}, "a.csv", "Unpack it"),
        ({"a.parquet": b"click,sale\n"}, "a.parquet", "Cannot read"),
        ({"a.csv": b"click,sale\n", "b.csv": b"click,sold\n"}, "", "do not have the same columns"),
    ],
)
def test_what_cannot_be_read(backend, tmp_path, files, path, message):
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_source(backend, str(tmp_path / path), ReadOptions())


def test_a_delta_table_is_never_read_as_its_parquet_files(backend, tmp_path):
    (tmp_path / "_delta_log").mkdir()
    make_log(50).to_parquet(tmp_path / "part-0.parquet")
    with pytest.raises(InputError, match="Delta"):
        open_source(backend, str(tmp_path), ReadOptions())
