"""Read a frame's covariates as event batches, whose columns ``events.blocks.raw`` describes."""

from collections.abc import Callable, Collection, Iterator
from functools import cache, partial
from typing import Any

import pyarrow as pa

from convprob_spark.errors import InputError
from convprob_spark.events.blocks.raw import block_rows, rebatch
from convprob_spark.events.columns.covariates import CovariateReader
from convprob_spark.events.columns.frames import (
    ObjectReader,
    as_entries,
    as_level,
    as_number,
    column_names,
    frame_column,
    library_of,
)
from convprob_spark.events.columns.names import matches, no_column, position
from convprob_spark.events.columns.raw import VECTOR, Columns
from convprob_spark.events.columns.types import plain_type
from convprob_spark.events.nested.names import find_nested, inner_names, splits

_CALLER = "predict_batch"


def covariate_batches(
    data: Any, columns: Columns, features: str | None, verbatim: Collection[str]
) -> Iterator[pa.RecordBatch]:
    if library_of(data) is None:
        raise InputError(
            f"predict_batch takes an Arrow table, or a pandas or Polars frame, not a {type(data).__name__}. "
            "Convert it first."
        )
    readers = {name: ObjectReader(as_number, pa.float64()) for name in columns.numeric}
    readers |= {name: ObjectReader(partial(as_level, name=name), pa.string()) for name in columns.categorical}
    aliases = columns.aliases()
    if features is not None:
        readers[features] = ObjectReader(partial(as_entries, name=features), pa.list_(pa.float64()))
        aliases[VECTOR] = features
    names = column_names(data)
    holders = cache(partial(frame_column, data))
    arrays = {
        name: frame_column(data, position(names, name, _CALLER, "the data"), read)
        if matches(names, name)
        else _nested_column(names, holders, name)
        for name, read in readers.items()
    }
    schema = pa.schema([(name, plain_type(column.type)) for name, column in arrays.items()])
    reader = CovariateReader.of(schema, columns, features, verbatim=verbatim, caller=_CALLER)
    rows = {"row": pa.nulls(len(data))}  # A model without covariates still scores every row.
    table = pa.table(rows | {alias: arrays[name] for alias, name in aliases.items()})
    for batch in rebatch(table.to_batches(), block_rows(columns)):
        yield pa.RecordBatch.from_pydict({"row": batch["row"], **reader.read(batch)})


def _nested_column(names: list[str], column_at: Callable[[int], pa.ChunkedArray], name: str) -> pa.ChunkedArray:
    """Read a dotted name. Only the columns that could hold it are converted to Arrow."""
    holders = {names[j]: column_at(j) for head, _ in splits(name) for j in matches(names, head)}
    fields = [pa.field(own, plain_type(column.type)) for own, column in holders.items()]
    nested = find_nested(fields, name, _CALLER, "the data")
    if nested is None:
        raise no_column(
            [*names, *(inner for field in fields for inner in inner_names(field))], name, _CALLER, "the data"
        )
    return pa.chunked_array(list(map(nested.read, holders[nested.column].chunks)), nested.field.type)
