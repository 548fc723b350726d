"""Zones that a report's title or a column's name mentions.

They are not obeyed, since a name like "(GMT-08:00) Pacific Time" does not say when the clocks change.
"""

import re
from collections.abc import Iterable, Sequence

import pyarrow as pa

from convprob_spark.errors import quote
from convprob_spark.events.columns.fields import ZONE, ZONE_HINT, note
from convprob_spark.events.columns.types import WALL_CLOCK
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.zones import find_zone

_LABELLED = re.compile(r"time ?zone\s*[:=,][\s,]*(.*[^\s,])", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"[(\[](?:in )?([A-Za-z][\w/+:-]+)[)\]]")
_UTC = re.compile(r"\(?(Etc/)?(UTC|GMT)([+-]00?(:?00)?)?(\)|$)", re.IGNORECASE)


def mentioned_zone(titles: Iterable[Sequence[str]]) -> str | None:
    """The first zone that these rows mention, as it is written."""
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
    """Warn of a column that is read in UTC against its hint. If both columns are, the delays are still right."""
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
