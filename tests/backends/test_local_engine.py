"""The local engine's own work: many parts, many threads, and its limit on memory."""

import gzip
import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import FLAGS, OPTIONS, assert_same_fit, fit_local, make_log

from convprob_spark.backends.local import arranging, parquet_reader, workers
from convprob_spark.backends.local.backend import local_backend
from convprob_spark.backends.local.text import chunks as text_chunks
from convprob_spark.errors import InputError, NeedsSparkError
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_inputs
from convprob_spark.workflows.fit import fit_model

LOG = make_log(150_000).drop(columns="p")
WRITERS = {
    "log.csv": lambda log, path: log.assign(note='a "b"\nc').to_csv(path),
    "log.jsonl": lambda log, path: log.to_json(path, orient="records", lines=True),
    "small groups.parquet": lambda log, path: log.to_parquet(path, row_group_size=9000),
    "one group.parquet": lambda log, path: log.to_parquet(path),
}


@pytest.fixture(scope="module")
def expected():
    return fit_local(LOG, estimator="naive")


@pytest.mark.parametrize("name", WRITERS)
def test_a_log_of_many_parts_with_a_join(local, tmp_path, monkeypatch, expected, name):
    monkeypatch.setattr(text_chunks, "CHUNK_BYTES", 1 << 19)
    monkeypatch.setattr(parquet_reader, "_LARGE_GROUP", 100_000)
    monkeypatch.setattr(arranging, "_PART_ROWS", 30_000)
    log = LOG.assign(id=LOG.index)
    WRITERS[name](log.drop(columns="sale"), tmp_path / name)
    log[["id", "sale"]].dropna().to_parquet(tmp_path / "sales.parquet")
    inputs = open_inputs(local, str(tmp_path / name), str(tmp_path / "sales.parquet"), ReadOptions())
    assert_same_fit(fit_model(local, inputs, OPTIONS.updated(key="id", estimator="naive")).fitted, expected, 1e-9)


def test_a_read_stops_before_it_fills_the_memory(monkeypatch):
    made = []

    def batch(index):
        made.append(index)
        return pa.record_batch([np.ones(5_000_000)], ["x"])  # 40 MB.

    monkeypatch.setattr(workers, "available_memory", lambda: 500e6)
    with local_backend(limit_memory=True) as backend:
        table = backend.generate(60, batch, batch(0).schema)
        assert table.sum(len) == 60 * 5_000_000  # What is not kept does not count.
        made.clear()
        with pytest.raises(NeedsSparkError, match=r"more than the 0\.3 GiB of memory"):
            table.blocks(list).sum(len)
    assert len(made) < 20 + 2 * backend.cores


def test_rows_sort_with_nulls_first_and_nan_last(backend):
    rows = pa.record_batch([pa.array([2.0, float("nan"), None, -1.0])], ["x"])
    found = backend.generate(1, [rows].__getitem__, rows.schema).sort(["x"]).collect()
    assert str(found["x"].to_pylist()) == "[None, -1.0, 2.0, nan]"


def test_a_pipe_and_a_cut_archive_are_refused_and_never_read_in_part(local, tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    whole = gzip.compress(LOG[:20_000].to_csv().encode())
    (tmp_path / "cut.csv.gz").write_bytes(whole[:-999])
    for name, message in (("pipe.csv", "is a pipe"), ("cut.csv.gz", "Could not read the data.*Truncated")):
        with pytest.raises(InputError, match=message):
            open_inputs(local, str(tmp_path / name), None, ReadOptions()).clicks.table.collect()


@pytest.mark.parametrize("lacking", [[], ["device"]], ids=["alike", "one file lacks a column"])
def test_levels_that_stay_encoded_are_written_as_plain_text(convprob_local, tmp_path, lacking):
    log, folder = LOG[:3000].assign(campaign=LOG.campaign.mask(LOG.visits == 0)), tmp_path / "log"
    folder.mkdir()
    parts = [log[:1000].sort_values("campaign"), log[1000:].query("campaign != 'a'").drop(columns=lacking)]
    for number, part in enumerate(parts):
        part.to_parquet(folder / f"{number}.parquet", index=False)
    convprob_local("fit", *FLAGS, "--input", folder, "--output", tmp_path / "model")
    convprob_local("score", "--model", tmp_path / "model", "--input", folder, "--output", tmp_path / "scores")
    found, expected = pq.read_table(tmp_path / "scores"), pd.concat(parts)
    for name in ("campaign", "device"):
        assert found[name].type == pa.string()
        assert found[name].to_pylist() == pa.array(expected[name]).to_pylist()
