"""``--snapshot-time file``: give each file's rows the date that is in its name."""

import re
from collections.abc import Sequence
from datetime import datetime
from functools import partial

import pyarrow as pa

from convprob_spark.backends.table import Table
from convprob_spark.errors import InputError, quote
from convprob_spark.events.columns.fields import FILE_DATE, has
from convprob_spark.events.columns.types import WALL_CLOCK
from convprob_spark.io.storage.location import Location

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_YEAR, _MONTH, _GAP = r"(?P<year>20\d\d)", rf"(?<![a-z])(?P<month>{_MONTHS})[a-z]*", "[-_., ]*"
_CLOCK = r"(?:[t_ -]+(?:at )?(?P<hour>[01]\d|2[0-3])[-_.:h]?(?P<minute>[0-5]\d)(?:[-_.:]?(?P<second>[0-5]\d))?(?!\d))?"
_NO_DATE = r"(?![-_ t]+20\d\d[-_.]?[01]\d[-_.]?[0-3]\d)"
_FORMS = [
    re.compile(rf"(?<!\d){form}", re.IGNORECASE)
    for form in (
        rf"{_YEAR}(?P<gap>[-_./]?)(?P<month>[01]\d)(?P=gap)(?P<day>[0-3]\d)(?:{_NO_DATE}{_CLOCK})?(?!\d)",
        rf"{_YEAR}(?P<month>[01]\d)(?P<day>[0-3]\d)(?P<hour>[01]\d|2[0-3])(?P<minute>[0-5]\d)(?P<second>[0-5]\d)?(?!\d)",
        rf"{_MONTH}{_GAP}(?P<day>\d\d?)[-_., ]+{_YEAR}(?!\d)",
        rf"(?P<day>\d\d?){_GAP}{_MONTH}{_GAP}{_YEAR}(?!\d)",
    )
]


def date_in_name(file: Location) -> datetime:
    """The latest date in the file's name, or else in the nearest folder's. A range of dates gives its end."""
    parts = re.split(r"[/\\]", file.given if file.name in file.given else f"{file.given}/{file.name}")
    for name in (*reversed(parts), "/".join(parts[-4:])):
        if dates := next(filter(None, (list(filter(None, map(_date, form.finditer(name)))) for form in _FORMS)), None):
            return max(dates)
    raise InputError(
        f"--snapshot-time is file, and the name of {quote(file.given, 300)} has no date like 2025-03-31 or "
        "Mar-31-2025. Rename it, or name the column that says when each row was downloaded."
    )


def _date(match: re.Match[str]) -> datetime | None:
    parts = match.groupdict()
    month = parts["month"] if parts["month"].isdigit() else _MONTHS.split("|").index(parts["month"].lower()) + 1
    clock = (int(parts.get(name) or 0) for name in ("hour", "minute", "second"))
    try:
        return datetime(int(parts["year"]), int(month), int(parts["day"]), *clock)  # type: ignore[arg-type]
    except ValueError:
        return None


def with_dates(tables: Sequence[Table], dates: Sequence[datetime]) -> list[Table]:
    """Add the column ``FILE_DATE``. A table that has a column of that name keeps its own."""
    added = pa.schema([(FILE_DATE, WALL_CLOCK)])
    return [
        table
        if has(table.schema, FILE_DATE)
        else table.with_columns({"any": table.schema.names[0]}, partial(_repeated, date), added)
        for table, date in zip(tables, dates, strict=True)
    ]


def _repeated(date: datetime, batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.record_batch([pa.repeat(pa.scalar(date, WALL_CLOCK), batch.num_rows)], [FILE_DATE])


def union_of(tables: Sequence[Table]) -> Table:
    """In halves, so that hundreds of files make a shallow plan."""
    half = len(tables) // 2
    return union_of(tables[:half]).union(union_of(tables[half:])) if half else tables[0]
