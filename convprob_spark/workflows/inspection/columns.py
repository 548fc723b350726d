"""What each column seems to be. Times and numbers are read by the rules of a fit."""

import re
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats
from convprob_spark.backends.table import Table
from convprob_spark.durations import DAY, MICROS, format_moment
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.columns.covariates import CovariateReader
from convprob_spark.events.columns.raw import Columns, RawCovariates
from convprob_spark.events.columns.text import as_text, is_one_of, matching, trimmed
from convprob_spark.events.columns.values import MISSING_NUMBERS
from convprob_spark.events.spec import TimeSpec
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.date_detection import detect_forms
from convprob_spark.events.times.date_forms import DateForm
from convprob_spark.events.times.rules import NONE
from convprob_spark.events.times.text import parse_delays

_DELAY_WORDS = "delay|lag|duration|elapsed|t"
_TIME_TO = r"\b(time|days|hours|minutes|seconds) (to|until) "
_CLOCK = r"(?i)^([01]?[0-9]|2[0-3]):[0-5][0-9](:[0-5][0-9])? ?([ap]m)?$"
_READABLE = 0.95
_PLAUSIBLE = (30 * 365.0 * DAY * MICROS, 80 * 365.0 * DAY * MICROS)
"""A number is taken for a time if it falls between about 2000 and 2050."""
_MAX_CODES = 10
_COMPACT_DATE = r"20[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9]"


class Kind(Enum):
    TIME = "time"
    CLOCK = "clock"
    DURATION = "duration"
    NUMBER = "number"
    CATEGORY = "category"
    IDENTIFIER = "identifier"
    EMPTY = "empty"


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    text: pa.Array
    """The sample's values, with null for an empty one."""
    detail: str = ""
    numbers: Floats | None = None
    """The parsed values: numbers, or times and durations in microseconds. NaN where there is none."""
    problem: str | None = None
    """What must be settled before a fit can read the column."""
    time_format: str | None = None
    """The ``--time-format`` that the column needs, if any."""

    @property
    def filled(self) -> float:
        if self.numbers is not None:
            return float(np.isfinite(self.numbers).mean())
        return float(1 - self.text.null_count / len(self.text))

    @property
    def repeats(self) -> bool:
        return len(self.levels) < 0.95 * (len(self.text) - self.text.null_count)

    @cached_property
    def levels(self) -> list[str]:
        """The distinct values, with the commonest first."""
        counts = pc.value_counts(self.text.drop_null()).to_pylist()
        return [entry["values"] for entry in sorted(counts, key=lambda entry: (-entry["counts"], entry["values"]))]

    @property
    def spaced_name(self) -> str:
        """The name's words. Those of ``event_properties.price`` are only the last part's."""
        own = re.sub(r"^\w*(properties|params|context)\.", "", self.name)
        return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", own).lower().strip()

    def is_named(self, words: str) -> bool:
        """Whether a word of the name matches the pattern ``words``."""
        return any(re.fullmatch(words, word) for word in self.spaced_name.split())

    @property
    def is_named_like_delay(self) -> bool:
        return self.is_named(_DELAY_WORDS) or bool(re.search(_TIME_TO, self.spaced_name))


def describe(table: Table, field: pa.Field, values: pa.Array, times: TimeSpec) -> Column:
    text = trimmed(as_text(values))
    column = Column(field.name, Kind.EMPTY, pc.if_else(pc.equal(text, ""), None, text))
    if not (levels := column.levels):
        return column
    try:
        numbers = _numbers(field, values)
        is_identifier = column.is_named(r"ids?|\w*clid|uuid|guid|key|email|unnamed") or field.name == "_c0"
        if not is_identifier and (time := _as_time(column, table, field, values, times, numbers is not None)):
            return time
    except InputError as error:
        return replace(column, kind=Kind.CATEGORY, detail=f"such as {quote(levels[0])}", problem=str(error))

    if numbers is None and (timed := _as_clock_or_duration(column)):
        return timed
    present = len(text) - column.text.null_count
    if len(levels) > max(present / (20 if is_identifier else 2), _MAX_CODES) and (is_identifier or numbers is None):
        detail = "each value once" if len(levels) == present else f"{present / len(levels):.1f} rows for each value"
        return replace(column, kind=Kind.IDENTIFIER, detail=detail)
    is_code = is_identifier or len(levels) <= 2 or column.is_named(r"type|cat(egory)?\d*|code|group|country|brand")
    if numbers is not None and not is_code:
        detail = f"from {np.nanmin(numbers):g} to {np.nanmax(numbers):g}"
        return replace(column, kind=Kind.NUMBER, detail=detail, numbers=numbers)
    return replace(column, kind=Kind.CATEGORY, detail=f"{len(levels):,}: {listing(levels)}")


def _as_clock_or_duration(column: Column) -> Column | None:
    given = pc.filter(column.text, ~is_one_of(column.text, MISSING_NUMBERS)).drop_null()
    if not len(given):
        return None
    detail = f"such as {quote(given[0].as_py())}"
    if not column.is_named_like_delay:
        return replace(column, kind=Kind.CLOCK, detail=detail) if matching(given, _CLOCK).all() else None
    micros = parse_delays(column.text)
    is_duration = np.isfinite(micros).sum() >= _READABLE * len(given)
    return replace(column, kind=Kind.DURATION, detail=detail, numbers=micros) if is_duration else None


def _numbers(field: pa.Field, values: pa.Array) -> Floats | None:
    """The column as a numeric covariate, or None if it could not be one."""
    if pa.types.is_temporal(field.type) or field.type in (pa.binary(), pa.bool_()):
        return None
    columns = Columns((field.name,))
    reader = CovariateReader.of(pa.schema([field]), columns, None)
    batch = pa.RecordBatch.from_pydict(dict.fromkeys(reader.inputs, values))
    raw = RawCovariates.from_arrow(pa.RecordBatch.from_pydict(reader.read(batch)), columns)
    numbers, unreadable = raw.values[0].astype(np.float64), raw.unusable()
    readable = np.isfinite(numbers) & ~unreadable
    is_numeric = readable.any() and readable.sum() >= _READABLE * (readable | unreadable).sum()
    return np.where(readable, numbers, np.nan) if is_numeric else None


def _as_time(
    column: Column, table: Table, field: pa.Field, values: pa.Array, times: TimeSpec, is_number: bool
) -> Column | None:
    example = next(
        (level for level in column.levels[:5] if level.lower() not in ("-1", "0", *MISSING_NUMBERS)), column.levels[0]
    )
    has_time_name = column.is_named("time|timestamp|ts|date|datetime|at") and not column.is_named_like_delay
    if field.type in (pa.binary(), pa.bool_()) or pa.types.is_duration(field.type) or not re.search(r"\d", example):
        return None
    if times.format is None and all(re.fullmatch(_COMPACT_DATE, level) for level in column.levels):
        compact = _as_time(column, table, field, values, replace(times, format="yyyyMMdd"), is_number=False)
        return compact and replace(compact, time_format="yyyyMMdd")
    # Detecting the form reads the table, so it is done only for a likely time column.
    may_be_date = has_time_name or (not is_number and len(re.findall(r"\d+", example)) > 1)
    reader = TimeColumn(
        field, times, "--input", detect_forms([(table, field)], times)[0] if may_be_date else DateForm()
    )
    if reader.lacks_order(values).any():
        problem = f"Column {quote(field.name)} does not show which part is the day. Set time-format, like dd/MM/yyyy."
        return replace(column, kind=Kind.TIME, detail=f"such as {quote(example)}", problem=problem)

    moments = reader.read(values)[0]
    given = (moments != NONE) & (moments != 0)
    low, high = _PLAUSIBLE if is_number and not has_time_name else (0, _PLAUSIBLE[1] * 2)
    usable = (moments > low) & (moments < high)
    if not usable.any() or usable.sum() < _READABLE * given.sum():
        return None
    first, last = (format_moment(int(end))[:10] for end in (moments[usable].min(), moments[usable].max()))
    grain = ", dates alone" * (reader.form.grain == DAY)
    detail = f"such as {quote(example)}{grain}, read as {first} to {last}"
    return replace(column, kind=Kind.TIME, detail=detail, numbers=np.where(usable, moments, np.nan))
