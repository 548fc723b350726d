"""Names that reach into structs, maps and key-value arrays."""

import json
from datetime import datetime, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import fit_local, make_log, scores, table, table_of

import convprob_spark
from convprob_spark import InputError
from convprob_spark.events.columns.fields import find, has
from convprob_spark.events.nested.conditions import NestedNames
from convprob_spark.events.nested.names import ABSENT, nested_value
from convprob_spark.events.where import apply_where
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_source
from convprob_spark.serving import Scorer

LOG = make_log(600).drop(columns="p")
CLEAN = fit_local(LOG)
P = scores(CLEAN, LOG).p_conversion.to_numpy()
NUMERIC, CATEGORICAL = ["items.0.price", "params.visits"], ["params.campaign", "Device.Category"]


def event(row):
    params = [
        {"key": "visits", "value": {"string_value": None, "int_value": row.visits}},
        {"key": "campaign", "value": {"string_value": row.campaign, "int_value": None}},
    ]
    return {
        "user": {"id": row.Index},
        "times": {"click": row.click, "sale": None if np.isnan(row.sale) else int(row.sale)},
        "params": params[:: 1 if row.Index % 3 else -1],
        "items": [{"price": row.price}, {"price": 0.0}],
        "device": {"category": row.device, "weight": 1.0},
    }


EVENTS = list(map(event, LOG.itertuples()))


def selected(local, rows, *names):
    source = local.table(pa.table(rows))
    fields = [find(source.schema, name, "--by") for name in names]
    result = source.select({name: field.name for name, field in zip(names, fields, strict=True)}).collect()
    assert result.schema.types == [field.type for field in fields]
    for name in names:  # One click at a time, the same values are there. A column may have made text of them.
        values = (nested_value(click, name) for click in pa.table(rows).to_pylist())
        assert [str(None if value is ABSENT else value) for value in values] == list(map(str, result[name].to_pylist()))
    return result.to_pydict()


@pytest.mark.parametrize("ending", ["parquet", "jsonl"])
def test_every_command_and_the_scorer_take_nested_names(convprob_local, tmp_path, ending):
    path, model = tmp_path / f"log.{ending}", tmp_path / "model"
    if ending == "parquet":
        pq.write_table(pa.Table.from_pylist(EVENTS), path, row_group_size=250)
    else:
        path.write_text("\n".join(map(json.dumps, EVENTS)))
    flags = "--input", path, "--click-time", "times.click", "--conversion-time", "times.sale"
    flags += "--numeric", ",".join(NUMERIC), "--categorical", ",".join(CATEGORICAL), "--weight", "device.weight"
    joined = ("--conversions", path, "--key", "user.id") if ending == "jsonl" else ()
    found = json.loads(convprob_local("fit", *flags, *joined, "--output", model, "--json").stdout)
    np.testing.assert_allclose(table(found).estimate, table(CLEAN).estimate, atol=1e-7)

    given = "--model", model, "--input", path, *joined[:2]
    convprob_local("score", *given, "--output", tmp_path / "scores.parquet")
    scored = sorted(pq.read_table(tmp_path / "scores.parquet").to_pylist(), key=lambda row: row["user"]["id"])
    assert [{name: value for name, value in row.items() if not name.startswith("p_")} for row in scored] == EVENTS
    assert [row["p_pending"] for row in scored] == pytest.approx(scores(CLEAN, LOG, LOG.click.max()).p_pending.tolist())

    convprob_local("nowcast", *given, "--by", "params.campaign", "--output", tmp_path / "nowcast.csv")
    clicks = pd.read_csv(tmp_path / "nowcast.csv").set_index("params.campaign").clicks
    assert clicks.to_dict() == LOG.campaign.value_counts().to_dict()

    scorer = Scorer.load(model)
    flat = LOG.rename(columns=dict(zip(["price", "visits", "campaign", "device"], scorer.columns, strict=True)))
    for data in (pa.Table.from_pylist(EVENTS), pd.DataFrame(EVENTS), flat):
        np.testing.assert_allclose(scorer.predict_batch(data), P, atol=1e-7)
    for clicks in (EVENTS, flat.to_dict("records")):
        np.testing.assert_allclose(list(map(scorer.predict, clicks)), P, atol=1e-7)
    absent = dict.fromkeys(scorer.columns)
    assert scorer.predict({"params": [], "items": None, "device": {}}) == scorer.predict(absent)
    with pytest.raises(InputError, match=r'no column "Device.Category".*"device.kind"'):
        scorer.predict_batch(pd.DataFrame(EVENTS).assign(device=[{"kind": "desk"}] * len(EVENTS)))


def test_a_stage_scores_nested_names_and_keeps_the_columns(spark, tmp_path):
    path = tmp_path / "log.parquet"
    pq.write_table(pa.Table.from_pylist(EVENTS), path)
    names = {"click_time": "times.click", "conversion_time": "times.sale", "numeric": NUMERIC}
    convprob_spark.fit(path, **names, categorical=CATEGORICAL, engine="local").save(tmp_path / "model")
    frame = spark.read.parquet(str(path))
    scored = convprob_spark.ConversionModel.load(str(tmp_path / "model")).transform(frame)
    assert scored.columns == [*frame.columns, "p_conversion", "p_se", "p_lower", "p_upper", "p_pending"]
    np.testing.assert_allclose([row.p_conversion for row in scored.collect()], P, atol=1e-7)


def test_a_row_without_the_key_has_no_value_and_the_first_entry_counts(local):
    rows = [[("a", "0")], [("b", "1"), ("a", "2"), ("a", "3")], None, [], [("A", "4"), ("utm.source", "5")]]
    pairs = pa.array([row and [{"Name": key, "Value": value} for key, value in row] for row in rows])
    for column in (pairs, pa.array(rows, pa.map_(pa.string(), pa.string()))):
        assert selected(local, {"tags": column[1:]}, "tags.a", "tags.utm.source") == {
            "tags.a": ["2", None, None, None],
            "tags.utm.source": [None, None, None, "5"],
        }


def test_the_typed_value_that_is_set_is_taken(local):
    values = [{"string_value": "a"}, {"int_value": 2**60 + 1, "set_at": 9}, {"double_value": 0.5}, None]
    rows = {"params": [[{"key": "x", "value": value}] for value in values]}
    assert selected(local, rows, "params.x", "params.x.double_value") == {
        "params.x": ["a", str(2**60 + 1), "0.5", None],
        "params.x.double_value": [None, None, 0.5, None],
    }


def test_elements_and_fields_of_null_rows_are_null(local):
    rows = {"cart": [{"items": [[1], [2, 3]]}, None, {"items": [[4]]}, {"items": None}]}
    assert selected(local, rows, "cart.items.1.0") == {"cart.items.1.0": [2, None, None, None]}


def test_a_column_whose_own_name_has_the_dot_wins(local):
    rows = {"geo": [{"city": "inner", "a.b": "dotted", "a": {"b": "deep"}}], "geo.city": ["own"]}
    assert selected(local, rows, "geo.city", "geo.a.b") == {"geo.city": ["own"], "geo.a.b": ["dotted"]}


def test_a_nested_instant_that_spark_wrote_keeps_its_zone_and_its_dotted_name(backend, tmp_path):
    rows = pa.table({"tags": [["a"]], "times": [{"id": 1, "click": datetime(2024, 3, 1, tzinfo=timezone.utc)}]})
    pq.write_table(rows, tmp_path / "log.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    source = open_source(backend, str(tmp_path / "log.parquet"), ReadOptions()).table
    name = find(source.schema, "times.click", "--by").name
    found = source.select({name: name}).select({name: name}).collect()
    assert found.to_pylist() == [{"times.click": datetime(2024, 3, 1, tzinfo=timezone.utc)}]


def test_errors_show_the_names_that_reach_inside(convprob_local, tmp_path):
    rows = pa.Table.from_pylist(EVENTS)
    assert [has(rows.schema, name) for name in ("device.category", "device.kind", "user.id.x")] == [True, False, False]
    pq.write_table(rows, tmp_path / "log.parquet")
    flags = "--input", tmp_path / "log.parquet", "--click-time", "times.click", "--conversion-time", "times.sale"
    for name, hint in (("device.categroy", "device.category"), ("params", "params.KEY"), ("items.price", "items.0.")):
        result = convprob_local("fit", *flags, "--categorical", name, "--output", tmp_path / "model", exit_code=2)
        assert f'"{hint}' in result.stderr


def test_a_condition_takes_nested_names(backend):
    def params(value, campaign):
        filled = [("value", None, value), ("campaign", campaign, None)]
        return [{"key": key, "value": {"string_value": text, "int_value": number}} for key, text, number in filled]

    rows = {
        "id": ["a", "b", "c", "d"],
        "params": [params(9, "x"), params(10, "x"), params(11, "params.value"), None],
        "items": [[{"price": 1.0}], [{"price": 2.0}], [], None],
        "ad.group": [1, 1, 1, 2],
    }
    source = table_of(backend, pa.table(rows))
    either = "items.0.price > 0 OR `params.campaign` = 'params.value'"
    found = apply_where(source, f"Params.value >= 10 AND ({either}) OR params.campaign IS NULL AND ad.group = 2")
    assert found.schema.names == list(rows)
    assert sorted(found.select({"id": "id"}).collect()["id"].to_pylist()) == ["b", "c", "d"]
    for own in ("array_contains(params.key, 'value')", "size(params.value.int_value) > 1", "items[0].price > 1"):
        assert NestedNames.of(source.schema, own, "--where").sql == own
