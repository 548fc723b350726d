"""The time zones that a text file declares or mentions.

A line like ``Parameters:TimeZone=Europe/Paris`` above the header declares a zone, which is applied. A zone in a title
or a heading only causes a warning, since a name like "(GMT-08:00) Pacific Time" does not say when the clocks change.
"""

import re
from collections.abc import Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.backends.table import columns_of
from convprob_spark.errors import InputError, quote
from convprob_spark.events.columns.fields import ZONE, ZONE_HINT, note
from convprob_spark.events.columns.types import WALL_CLOCK
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.zones import find_zone

_LINE = re.compile(r"\s*Parameters\s*:(?:.*[;,])?\s*Time ?Zone\s*=([^;,]*)", re.IGNORECASE)
_DATE = r"[0-9]{1,4}[/.-][0-9A-Za-z]{1,9}[/.-][0-9]{1,4}|.*[A-Za-z]{3}.* [0-9]{4}"
_UNZONED = rf"^\s*((?:{_DATE})(?:T|,? (?:at )?)[0-9]{{1,2}}:[0-9:.]+(?:[ \x{{202f}}]?[AaPp]\.?[Mm]\.?)?)\s*$"
_UNZONED_COMPACT = r"^\s*([0-9]{8} [0-9]{6})\s*$"
_LABELLED = re.compile(r"time ?zone\s*[:=,][\s,]*(.*[^\s,])", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"[(\[](?:in )?([A-Za-z][\w/+:-]+)[)\]]")
_UTC = re.compile(r"\(?(Etc/)?(UTC|GMT)([+-]00?(:?00)?)?(\)|$)", re.IGNORECASE)


def declared_zone(rows: Iterable[Sequence[str]]) -> str | None:
    """Return the zone that the first declaring row names, as it is written."""
    lines = (_LINE.match(",".join(row)) for row in rows)
    return next((line[1].strip() for line in lines if line), None) or None


def unknown_zone(subject: str, name: str) -> InputError:
    return InputError(
        f"{subject} has a Parameters:TimeZone= line that gives {quote(name)}, which is not a time zone. Write a name "
        "like Europe/Paris or an offset like +0530 there, or remove the line."
    )


def with_zone_names(name: str, columns: Sequence[str], batch: pa.RecordBatch) -> pa.RecordBatch:
    """Write the zone after each time that has none, for files that are read together but declare different zones."""
    arrays, pattern = columns_of(batch), f"{_UNZONED}|{_UNZONED_COMPACT}"
    named = {column: pc.replace_substring_regex(arrays[column], pattern, rf"\1\2 {name}") for column in columns}
    return pa.RecordBatch.from_pydict(arrays | named)


def mentioned_zone(titles: Iterable[Sequence[str]]) -> str | None:
    """Return the first zone that the title rows mention, as it is written."""
    for line in map(",".join, titles):
        if labelled := _LABELLED.search(line):
            return labelled[1]
        if name := next(filter(_is_zone, _IN_BRACKETS.findall(line)), None):
            return str(name)
    return None


def _is_zone(name: str) -> bool:
    return (name.isupper() or "/" in name) and find_zone(name, abbreviations=True) is not None


def _hint(field: pa.Field) -> str | None:
    name = mentioned_zone([[field.name]]) or note(field, ZONE_HINT)
    return None if name is None or _UTC.match(name) else name


def zone_warnings(click: TimeColumn, conversion: TimeColumn) -> tuple[str, ...]:
    """Warn of a column that mentions a zone but is read in UTC. If both mention one zone, the delays are right."""
    ignored = {
        flag: (column.field.name, hint)
        for flag, column in (("--timezone", click), ("--conversion-timezone", conversion))
        if column.spec.timezone == "UTC" and column.field.type in (pa.string(), WALL_CLOCK)
        if not note(column.field, ZONE) and (hint := _hint(column.field))
    }
    if conversion.is_delay or (len(ignored) == 2 and len({hint for _, hint in ignored.values()}) == 1):
        return ()
    return tuple(
        f"Column {quote(name)} seems to be in the time zone {quote(hint)}, but those of its times that name no zone "
        f"are read in UTC. That shifts every delay. Pass {flag}, with a name like America/Los_Angeles."
        + " If the conversions are in another zone, pass --conversion-timezone too."
        * (flag == "--timezone")
        for flag, (name, hint) in ignored.items()
    )
