"""Warnings about the conversion column: dates without times, missing times, and lost deals with a close date."""

import re
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.backends.table import Table
from convprob_spark.durations import DAY
from convprob_spark.errors import quote
from convprob_spark.events.columns.names import words
from convprob_spark.events.columns.text import as_text, matching
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.rules import NONE


def date_warnings(click: TimeColumn, conversion: TimeColumn) -> tuple[str, ...]:
    warning = (
        f"Column {quote(conversion.field.name)} has dates alone, so each conversion counts from the start of "
        "its day, or from its click. Delays are up to a day too short. Export the time of day too."
    )
    return (warning,) if conversion.form.grain == DAY != click.form.grain else ()


def untimed_row_warnings(counted: Table, column: TimeColumn) -> tuple[str, ...]:
    """Warn of rows without a conversion time, among the rows that meet ``--conversion-where``. This costs a pass."""
    untimed = counted.select({"time": column.field.name}).sum(partial(_count_none, column))
    warning = (
        f"{untimed or 0:,} rows meet --conversion-where and have nothing in column {quote(column.field.name)}, so "
        "they count as not converted. If they did convert, fill it in."
    )
    return (warning,) if untimed else ()


def _count_none(column: TimeColumn, batch: pa.RecordBatch) -> int:
    return int(np.count_nonzero(column.read(batch["time"])[0] == NONE))


_STATE = re.compile(r"(stage|status|outcome)(name)?$")
_LOST = r"(?i)(^|[^a-z]|closed)(lost|failed|declined|rejected|disqualified)($|[^a-z])"
_RECENT = 1.7e15
_MAX_SHARE = 0.95
"""If nearly all the conversions are in such a state, then that state is what is being counted."""


def is_state(name: str) -> bool:
    """Whether a column is named like a deal's stage or status."""
    return bool(_STATE.search(words(name)))


def lost_deal_warnings(table: Table, conversion: TimeColumn) -> tuple[str, ...]:
    """Warn if lost deals count as conversions. This costs a pass if a column is named like a stage."""
    names = [field.name for field in table.schema if field.type == pa.string() and is_state(field.name)]
    if not names or table.is_stream:
        return ()
    states = {f"state{j}": name for j, name in enumerate(names)}
    selected = table.select({"time": conversion.field.name, **states})
    timed, lost = selected.sum(partial(_count_lost, conversion, tuple(states))) or (0, {})
    for alias, name in states.items():
        counts = {state: count for (column, state), count in lost.items() if column == alias}
        if 0 < (total := sum(counts.values())) < _MAX_SHARE * timed:
            return (
                f"{total:,} of the {timed:,} rows with a value in {quote(conversion.field.name)} have a state like "
                f"{quote(min(counts))} in column {quote(name)}, and yet count as conversions. Say which rows are "
                "conversions with --conversion-where. If they all are, set it to true.",
            )
    return ()


def _count_lost(
    conversion: TimeColumn, aliases: tuple[str, ...], batch: pa.RecordBatch
) -> tuple[int, dict[tuple[str, str], int]]:
    value = conversion.read(batch["time"])[0]
    # Placeholders like 1970-01-01 are recognised by their distance from a click. Any recent time serves.
    is_timed = conversion.delays(np.full(len(value), _RECENT), value) < NONE
    counts = {}
    for alias in aliases:
        text = as_text(batch[alias])
        for entry in pc.value_counts(pc.filter(text, is_timed & matching(text, _LOST))).to_pylist():
            counts[alias, entry["values"]] = entry["counts"]
    return int(np.count_nonzero(is_timed)), counts
