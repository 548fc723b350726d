"""The user's ``--where`` filter."""

import re
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Integers
from convprob_spark.design.values import MISSING_NUMBERS
from convprob_spark.engine.table import Table, empty_batch
from convprob_spark.ingest.decimals import check_notation, plain_numbers
from convprob_spark.ingest.fields import BAD_LINE, UNTYPED, note
from convprob_spark.ingest.text import as_text, is_one_of, matching, only_where, trimmed
from convprob_spark.ingest.time_rules import NUMBER

_INTEGER, _NUMBER = "^[+-]?[0-9]{1,18}$", f"^{NUMBER}$"
_CODE = "^(0[0-9]+|[0-9]{19,})$"


def apply_where(table: Table, condition: str) -> Table:
    """The rows that meet the condition, and malformed lines, which must be counted and cannot be judged."""
    malformed = BAD_LINE if BAD_LINE in table.schema.names else None
    typed = _numeric_columns(table, condition)
    if not typed:
        return table.where(condition, malformed)
    # The condition sees those columns as numbers, under their own names. Afterwards they are text again.
    names, numeric = table.schema.names, {field.name: alias for alias, (field, _) in typed.items()}
    inputs, to_numbers = {alias: name for name, alias in numeric.items()}, partial(_to_numbers, typed)
    added = to_numbers(empty_batch(table.select(inputs).schema)).schema
    swapped = {name: numeric.get(name, name) for name in names} | inputs
    table = table.with_columns(inputs, to_numbers, added).select(swapped).where(condition, malformed)
    return table.select({name: numeric.get(name, name) for name in names})


def _numeric_columns(table: Table, condition: str) -> dict[str, tuple[pa.Field, pa.DataType]]:
    """The CSV columns in the condition that hold only numbers, with their types. This costs a scan of those columns.

    Left as text, ``price > 10`` would fail on 10.5, or without ANSI mode would take it for 10.
    """
    fields = {
        f"_convprob_number_{j}": field
        for j, field in enumerate(table.schema)
        if note(field, UNTYPED) and re.search(rf"(?<!\w){re.escape(field.name)}(?!\w)", condition, re.IGNORECASE)
    }
    if not fields:
        return {}
    for field in fields.values():
        check_notation(field)
    inputs = {alias: field.name for alias, field in fields.items()}
    inputs |= {BAD_LINE: BAD_LINE} if BAD_LINE in table.schema.names else {}
    counts = table.select(inputs).sum(partial(_count_kinds, fields)) or {}
    return {
        alias: (fields[alias], pa.int64() if integers == present else pa.float64())
        for alias, (present, numbers, integers) in counts.items()
        if numbers == present > 0
    }


def _plain(values: pa.Array, field: pa.Field) -> pa.Array:
    return trimmed(plain_numbers(as_text(values), field))


def _count_kinds(fields: dict[str, pa.Field], batch: pa.RecordBatch) -> dict[str, Integers]:
    """Count each column's distinct values, those that are numbers, and those that are integers."""
    whole = batch.filter(batch[BAD_LINE].is_null()) if BAD_LINE in batch.schema.names else batch
    counts = {}
    for alias, field in fields.items():
        text = _plain(pc.unique(whole[alias]).drop_null(), field)
        text = pc.filter(text, ~is_one_of(text, MISSING_NUMBERS))
        is_number = matching(text, _NUMBER) & ~matching(text, _CODE)
        counts[alias] = np.array([len(text), is_number.sum(), matching(text, _INTEGER).sum()])
    return counts


def _to_numbers(typed: dict[str, tuple[pa.Field, pa.DataType]], batch: pa.RecordBatch) -> pa.RecordBatch:
    arrays = {}
    for alias, (field, kind) in typed.items():
        text = _plain(batch[alias], field)
        readable = matching(text, _INTEGER if kind == pa.int64() else _NUMBER)
        arrays[alias] = pc.ascii_ltrim(only_where(readable, text), "+").cast(kind)
    return pa.RecordBatch.from_pydict(arrays)
