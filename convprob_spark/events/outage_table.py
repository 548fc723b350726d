"""``--outages``: read the table of declared outages, and match its columns and levels to the clicks."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.backends.table import Table, as_batch, selected
from convprob_spark.durations import DAY, MICROS, format_moment
from convprob_spark.errors import InputError, quote
from convprob_spark.events.columns.covariates import CovariateReader
from convprob_spark.events.columns.fields import BAD_LINE, ROW, find, has, user_columns
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.columns.text import as_text, matching, trimmed
from convprob_spark.events.columns.values import LevelColumn
from convprob_spark.events.outages import ONGOING, Outage, affected, group_aliases
from convprob_spark.events.reader import CLICK, EventReader
from convprob_spark.events.spec import TimeSpec
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.date_detection import detect_forms
from convprob_spark.events.times.rules import EARLIEST, FIRST_REAL_TIME, LATEST, NONE, moment_of_number
from convprob_spark.events.times.zones import to_utc, to_wall_clock

_FLAG, _MISSING = "--outages", "(missing)"
_LAYOUT = "The table has the columns start and end, and any others must be columns of the clicks."
_WRITE_TIMES = "Write it like 2024-03-01 or 2024-03-01T12:00."
_DAY = DAY * MICROS


def read_outages(table: Table, clicks: pa.Schema, times: TimeSpec) -> tuple[Outage, ...]:
    """Collect the table, and refuse it if any row cannot be used."""
    try:
        fields = [find(table.schema, name, _FLAG, "the table") for name in ("start", "end")]
        names = [name for name in user_columns(table.schema) if name not in (ROW, *(field.name for field in fields))]
        in_clicks = [field.name for field in _level_reader(clicks, names).levels.values()]
    except InputError as error:
        raise InputError(f"{error} {_LAYOUT}") from error
    rows = as_batch(table.collect())
    if BAD_LINE in rows.schema.names and len(lines := rows[BAD_LINE].drop_null()):
        raise InputError(f"{_FLAG} has a malformed line: {quote(lines[0].as_py())}. Give it a cell for each column.")

    forms = detect_forms([(table, field) for field in fields], times)
    first, last = (TimeColumn(field, times, _FLAG, form) for field, form in zip(fields, forms, strict=True))
    starts, ends = _moments(first, rows, is_end=False), _moments(last, rows, is_end=True)
    reader = _level_reader(table.schema, names)
    columns = map(LevelColumn.from_arrow, reader.read(selected(reader.inputs, rows)).values())
    levels = [np.array(column.levels(), object)[column.indices] for column in columns]

    outages = []
    for row, (start, end) in enumerate(zip(starts, ends, strict=True)):
        cells = {name: column[row] for name, column in zip(in_clicks, levels, strict=True) if column[row] is not None}
        if start == end == NONE and not cells:
            continue
        if start == NONE:
            raise InputError(f"Row {row + 1} of {_FLAG} has no start. Give the time at which the outage began.")
        if end <= start:
            raise InputError(
                f"Row {row + 1} of {_FLAG} ends at {format_moment(int(end))}, which is not after its start at "
                f"{format_moment(int(start))}. Give a later end, or none if the outage is still going on."
            )
        group = {name: None if level == _MISSING else level for name, level in cells.items()}
        outages.append(Outage(int(start), ONGOING if end >= LATEST else int(end), group))
    return tuple(outages)


def _level_reader(schema: pa.Schema, names: Sequence[str]) -> CovariateReader:
    return CovariateReader.of(schema, Columns(categorical=tuple(names)), None, caller=_FLAG)


def _moments(column: TimeColumn, rows: pa.RecordBatch, is_end: bool) -> Floats:
    """Read the starts or the ends. An end that is a plain date becomes the start of the next day."""
    values = rows[column.field.name]
    (moment, number), text = column.read(values), trimmed(as_text(values))
    is_unreadable = (moment < EARLIEST) | ((moment >= LATEST) & (moment < NONE) & (not is_end))
    if is_unreadable.any():
        row = int(is_unreadable.argmax())
        cause = "whose day and month cannot be told apart" if column.lacks_order(text)[row] else "which is not a time"
        raise InputError(
            f"Row {row + 1} of {_FLAG} has the {column.field.name} {quote(text[row].as_py())}, {cause}. {_WRITE_TIMES}"
        )
    if is_end:
        has_clock = matching(column.form.rewrite_column(text), ":|[0-9]{12}")
        is_count = moment == moment_of_number(np.nan_to_num(number, nan=-1), column.spec.unit)
        dates = np.flatnonzero((moment < LATEST) & ~has_clock & ~is_count)
        wall_clock = to_wall_clock(moment[dates], column.zone)
        moment[dates] = np.where(wall_clock % _DAY == 0, to_utc(wall_clock + _DAY, column.zone), moment[dates])
    return moment


def group_reader(outages: Sequence[Outage], clicks: pa.Schema) -> CovariateReader:
    """Return a reader of the event columns that ``affected`` needs."""
    aliases = group_aliases(outages)
    if absent := [name for name in aliases if not has(clicks, name)]:
        raise InputError(
            f"The model has an outage in some levels of {quote(absent[0])}, and the data has no such column. Add it, "
            f"or replace the model's outages with {_FLAG}. A table without rows declares none."
        )
    fields = _level_reader(clicks, list(aliases)).levels.values()
    return CovariateReader({}, dict(zip(aliases.values(), fields, strict=True)), None)


def unmatched_warnings(outages: Sequence[Outage], clicks: Table, reader: EventReader) -> tuple[str, ...]:
    """Warn of outages that match no click. This costs a pass if one has a group, or has times close to 1970."""
    doubtful = [outage for outage in outages if outage.group or outage.start < FIRST_REAL_TIME]
    if not doubtful:
        return ()
    rows = clicks.select({CLICK: reader.click.field.name, **reader.groups.inputs})
    counts = rows.sum(partial(_count_matches, doubtful, reader))
    unmatched = doubtful if counts is None else [each for each, n in zip(doubtful, counts, strict=True) if not n]
    if not unmatched:
        return ()
    group = " and ".join(f"{name} is {quote(level or _MISSING)}" for name, level in unmatched[0].group.items())
    return (
        f"No click matches {len(unmatched):,} of the declared outages, such as the one from "
        f"{format_moment(unmatched[0].start)}{group and f' where {group}'}. Check the times in {_FLAG}, and the "
        "spelling and case of its levels.",
    )


def _count_matches(outages: Sequence[Outage], reader: EventReader, batch: pa.RecordBatch) -> Integers:
    click = reader.click.read(batch[CLICK])[0]
    is_early: Mask = np.isfinite(click) & (click < FIRST_REAL_TIME)
    groups = pa.RecordBatch.from_pydict({CLICK: batch[CLICK], **reader.groups.read(batch)})
    # Unless the log counts from its own start, a time close to 1970 is a misread date, such as 20240301.
    matches = (rows & (is_early | (each.start >= FIRST_REAL_TIME)) for each, rows in affected(outages, groups))
    return np.array([rows.sum() for rows in matches])
