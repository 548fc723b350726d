"""The local writers give the files that Spark's give, and each command gives one result on both engines."""

import json
from datetime import date, datetime
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import FLAGS, assert_same_fit, make_log, table_of

from convprob_spark.io.outputs.sinks import Sink

ROWS = pa.table(
    {
        "text, with a comma": ['a,"b"', "", None, " é\\\n\t"],
        "whole": [1, -2, None, 2**62],
        "real": [1.0, -0.25, None, float("nan")],
        "price": [Decimal("1.50"), None, Decimal("0.00"), Decimal("-3.25")],
        "flag": [True, False, None, True],
        "day": [date(2024, 3, 1), None, date(1999, 12, 31), date(2024, 3, 1)],
        "at": pa.array([datetime(2024, 3, 1, 12, 0, 0, 5), None, datetime(9999, 12, 31), 0], pa.timestamp("us", "UTC")),
        "tags": [["a", None], [], None, ['"']],
        "device": [{"kind": "phone", "n": 1}, {"kind": None, "n": 2}, None, {"kind": "é", "n": None}],
    }
)


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.jsonl"])
def test_text_is_the_same_byte_for_byte(both, tmp_path, name):
    paths = [tmp_path / engine / name for engine in ("local", "spark")]
    for backend, path in zip(both, paths, strict=True):
        Sink(backend, str(path)).write(table_of(backend, ROWS))
    assert paths[0].read_text() == paths[1].read_text()


@pytest.mark.parametrize("rows", [ROWS, ROWS.slice(0, 0)], ids=["rows", "no rows"])
def test_parquet_has_the_same_types_and_values(both, tmp_path, rows):
    for backend, name in zip(both, ("local", "spark"), strict=True):
        Sink(backend, str(tmp_path / name)).write(table_of(backend, rows))
    found, expected = (pq.read_table(tmp_path / name, coerce_int96_timestamp_unit="us") for name in ("local", "spark"))
    assert found.schema.types == expected.schema.types
    assert repr(found.to_pylist()) == repr(expected.to_pylist())


def test_fit_score_and_nowcast_of_an_untidy_log(convprob_local, convprob_in_session, tmp_path):
    log = make_log(3000, days=20).assign(id=range(3000)).astype({"price": object})
    log.loc[3, "price"] = "dear"
    log.drop(columns="sale").to_csv(tmp_path / "clicks.csv", index=False, sep=";", encoding="utf-16")
    pd.concat([log, log[:40]])[["id", "sale"]].dropna().to_json(tmp_path / "sales.jsonl", orient="records", lines=True)
    inputs = "--input", tmp_path / "clicks.csv", "--conversions", tmp_path / "sales.jsonl"

    def run(convprob, folder):
        model = "--model", folder / "model"
        fit = "fit", *FLAGS, "--key", "id", "--where", "visits < 7", "--rejects", folder / "rejects", "--json"
        done = [
            convprob(*fit, *inputs, "--output", folder / "model"),
            convprob("score", *model, *inputs, "--output", folder / "scores"),
            convprob("nowcast", *model, *inputs, "--by", "day,device", "--output", folder / "nowcast"),
        ]
        tables = [pd.read_parquet(folder / name) for name in ("rejects", "scores", "nowcast")]
        tables[1] = tables[1].sort_values("id", ignore_index=True)
        return json.loads(done[0].stdout), [result.stderr for result in done], tables

    found, expected = run(convprob_local, tmp_path / "local"), run(convprob_in_session, tmp_path / "spark")
    assert_same_fit(found[0], expected[0], 1e-9)
    assert found[1] == expected[1]
    assert all("duplicate key" in text for text in found[1])
    for ours, theirs in zip(found[2], expected[2], strict=True):
        assert len(ours)
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9, atol=1e-12)
