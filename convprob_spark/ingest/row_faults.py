"""The faults that show in a row's times or in its line. ``design.raw`` adds those of its numbers."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Mask
from convprob_spark.design.faults import Fault
from convprob_spark.ingest.fields import ALL_VALUES, BAD_LINE, UNTYPED, note
from convprob_spark.ingest.text import as_mask, as_text, matching, only_where

FIRST_CELLS = 50
"""A row's label is looked for in this many of its cells."""

_LINE, _LABEL, _FIRST = "bad_line", "label", "first_cell"
_TOTAL = r"(?i)^[^\pL\pN_]*((grand |sub)?totals?|sum|summe|gesamt(summe|ergebnis)?|totaa?le?|totalt|итого|合计|合計)"
_TOTALS = _TOTAL + r"(\PL|$)"


def line_inputs(schema: pa.Schema, with_totals: bool = True) -> dict[str, str | tuple[str, ...]]:
    """The columns that ``line_faults`` needs. Only a text file has any."""
    inputs: dict[str, str | tuple[str, ...]] = {_LINE: BAD_LINE} if BAD_LINE in schema.names else {}
    cells = [field for field in schema if note(field, UNTYPED) and field.type == pa.string()][:FIRST_CELLS]
    if cells and with_totals:
        inputs[_LABEL] = tuple(field.name for field in cells)
        if note(cells[0], ALL_VALUES):
            inputs[_FIRST] = cells[0].name
    return inputs


def line_faults(batch: pa.RecordBatch, untimed: Mask) -> list[tuple[Fault, Mask, pa.Array | None]]:
    """Malformed lines, and rows that start with a word like Total where that cannot be a campaign's name."""
    names, faults = batch.schema.names, []
    if _LABEL in names:
        totals = matching(only_where(untimed, batch[_LABEL]), _TOTALS)
        if _FIRST in names:
            first = batch[_FIRST]
            totals = totals | matching(only_where(~as_mask(pc.ascii_is_decimal(first)), first), _TOTALS)
        faults.append((Fault.TOTALS, totals, None))
    if _LINE in names:
        faults.append((Fault.LINE, np.asarray(batch[_LINE].is_valid()), batch[_LINE]))
    return faults


def bare_totals(batch: pa.RecordBatch) -> Mask:
    """For a table without times: the rows labelled like "Total" or "Total: Account", but not like "Total Gym"."""
    if _LABEL not in batch.schema.names:
        return np.zeros(batch.num_rows, bool)
    return matching(batch[_LABEL], _TOTAL + r"\s*([:(]|$)")


def mark_faults(
    faults: Iterable[tuple[Fault, Mask, pa.Array | None]], rows: int, earlier: pa.Array | None = None
) -> pa.Array:
    """The ``fault`` column of the events. A row gets its first fault, followed by the value at fault."""
    marks = pa.nulls(rows, pa.string()) if earlier is None else as_text(earlier)
    for fault, found, values in faults:
        if found.any():
            text = "" if values is None else as_text(only_where(found, values)).fill_null("")
            marks = pc.coalesce(marks, pc.if_else(found, pc.binary_join_element_wise(fault.mark, text, ""), None))
    return marks


def is_whole_row(marks: pa.Array) -> Mask:
    """False for a totals row, and for a line that could not be split, whose values may be in the wrong columns."""
    if marks.null_count == len(marks):
        return np.ones(len(marks), bool)
    return ~(as_mask(pc.starts_with(marks, Fault.TOTALS.mark)) | as_mask(pc.starts_with(marks, Fault.LINE.mark)))
