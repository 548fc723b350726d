"""The zone that a file declares above its header, in a line like ``Parameters:TimeZone=Europe/Paris``."""

import re
from collections.abc import Iterable, Sequence
from datetime import tzinfo

import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.backends.table import columns_of
from convprob_spark.errors import InputError, quote
from convprob_spark.events.columns.fields import ZONE, note
from convprob_spark.events.times.zones import find_zone

_LINE = re.compile(r"\s*Parameters\s*:(?:.*[;,])?\s*Time ?Zone\s*=([^;,]*)", re.IGNORECASE)
_DATE = r"[0-9]{1,4}[/.-][0-9A-Za-z]{1,9}[/.-][0-9]{1,4}|.*[A-Za-z]{3}.* [0-9]{4}"
_UNZONED = rf"^\s*((?:{_DATE})(?:T|,? (?:at )?)[0-9]{{1,2}}:[0-9:.]+(?:[ \x{{202f}}]?[AaPp]\.?[Mm]\.?)?)\s*$"
_UNZONED_COMPACT = r"^\s*([0-9]{8} [0-9]{6})\s*$"


def declared_zone(rows: Iterable[Sequence[str]]) -> str | None:
    """The zone's name, as it is written in the first of these rows that declares one."""
    found = (_LINE.match(",".join(row)) for row in rows)
    return next((line[1].strip() for line in found if line), None) or None


def zone_of(field: pa.Field, otherwise: tzinfo) -> tzinfo:
    """The zone of those times in the column that name none."""
    name = note(field, ZONE)
    return (name and find_zone(name, abbreviations=False)) or otherwise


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
