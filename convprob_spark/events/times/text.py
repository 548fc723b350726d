"""Times and delays written as text. The result is in microseconds (since 1970, for a time), or NaN if unreadable."""

from datetime import tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.columns.text import matching, only_where, trimmed
from convprob_spark.events.columns.types import INSTANT, WALL_CLOCK
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.times.rules import MICROS_IN
from convprob_spark.events.times.zones import to_utc, zone_after_time

_OFFSET = r"(?:UTC|GMT)?[+-][0-9]{2}(?::?[0-9]{2})?|(?:UTC|GMT)[+-][0-9](?::[0-9]{2})?"
_NAME = r"[A-Za-z]{1,5}|[A-Za-z]+(?:/[A-Za-z0-9_+-]+)+|(?:[A-Z][a-z]+ )+Time"
_ZONE_SUFFIX = (
    rf"(?: ?\(?(?P<zone_offset>Z|{_OFFSET})\)?(?: [A-Z]{{3,5}}| [A-Za-z ]+ Time| [A-Za-z]+/\S+| ?\(.+\)| ?\[.+\])?"
    rf"|(?: | ?[(\[])(?P<zone_name>{_NAME})[)\]]?|(?P<zone_utc>UTC|GMT))?"
)
"""A zone after a time, if there is one. Where an offset is followed by a name, the offset counts."""
_ISO = (
    r"^(?P<year_0>[0-9]{4})-(?P<month_0>[0-9]{1,2})-(?P<day_0>[0-9]{1,2})"
    r"(?:[T ](?P<hour_0>[0-9]{1,2}):(?P<minute_0>[0-9]{2})(?::(?P<second_0>[0-9]{2})(?:\.(?P<fraction_0>[0-9]{1,9}))?)?"
    rf"{_ZONE_SUFFIX})?$"
)
_DATE, _CLOCK = r"[0-9]{4}-[0-9]{2}-[0-9]{2}", r"[T ][0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]{1,6})?)?"
_COMMON_FORMS = {WALL_CLOCK: f"^{_DATE}({_CLOCK})?$", INSTANT: f"^{_DATE}{_CLOCK}(Z|[+-](0[0-9]|1[0-7]):?[0-5][0-9])$"}
"""The forms that Arrow's own cast reads, at a tenth of the time that ``parse_with`` takes."""
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_AMOUNT = r"[0-9]{1,9}(?:\.[0-9]+)?"
_DELAY_FORMS = (
    # A clock needs its seconds, since 12:30 may be hours and minutes, or minutes and seconds.
    r"(?:(?P<d>[0-9]{1,5})(?: days?,? | |\.))?(?P<h>[0-9]{1,6}):(?P<m>[0-5][0-9]):(?P<s>[0-5][0-9](?:\.[0-9]+)?)",
    rf"P(?:(?P<d>{_AMOUNT})D)?(?:T(?:(?P<h>{_AMOUNT})H)?(?:(?P<m>{_AMOUNT})M)?(?:(?P<s>{_AMOUNT})S)?)?",
    # An m alone may be months.
    rf"(?:(?P<d>{_AMOUNT}) ?d(?:ays?)?,? ?)?(?:(?P<h>{_AMOUNT}) ?h(?:ou)?r?s?,? ?)?"
    rf"(?:(?P<m>{_AMOUNT}) ?min(?:ute)?s?,? ?)?(?:(?P<s>{_AMOUNT}) ?s(?:ec(?:ond)?s?)?)?",
    rf"(?:(?P<d>{_AMOUNT})d ?)?(?P<h>{_AMOUNT})h ?(?P<m>{_AMOUNT})m(?: ?(?P<s>{_AMOUNT})s)?",
    rf"(?P<m>{_AMOUNT})m ?(?P<s>{_AMOUNT})s",
    r"d(?:ay)?[ _]?(?P<d>[0-9]{1,4})",
)


def parse_iso(text: pa.Array, zone: tzinfo) -> Floats:
    """Parse ISO 8601. ``zone`` applies to the times that name none."""
    micros, unread = np.full(len(text), np.nan), np.array(text.is_valid())
    for kind, pattern in _COMMON_FORMS.items():
        if not unread.any() or not (rows := matching(text, pattern)).any():
            continue
        try:
            parsed = numbers(pc.filter(text, rows).cast(kind).cast(pa.int64()))
        except pa.ArrowInvalid:  # One of them is a date like 30 February.
            continue
        micros[rows], unread[rows] = parsed if kind == INSTANT else to_utc(parsed, zone), False
    if unread.any():
        micros[unread] = parse_with(pc.filter(text, unread), _ISO, zone)
    return micros


def parse_formatted(text: pa.Array, regex: str, zone: tzinfo) -> Floats:
    """As ``parse_with``. If the pattern has a time of day and no zone, a zone may still follow."""
    micros = parse_with(text, regex, zone)
    unread = np.isnan(micros) & np.asarray(text.is_valid())
    if unread.any() and "<hour" in regex and "<zone" not in regex:
        micros[unread] = parse_with(pc.filter(text, unread), f"{regex.removesuffix('$')}{_ZONE_SUFFIX}$", zone)
    return micros


def parse_with(text: pa.Array, regex: str, zone: tzinfo) -> Floats:
    """Parse by a regex with the groups that ``times.patterns.pattern_regex`` makes."""
    groups = pc.extract_regex(text, regex)
    matched = np.asarray(groups.is_valid())
    groups = pc.filter(groups, matched)
    parts: dict[str, pa.Array] = {}
    for field, values in zip(groups.type, groups.flatten(), strict=True):
        name, values = field.name.rpartition("_")[0], pc.if_else(pc.equal(values, ""), None, values)
        parts[name] = pc.coalesce(parts[name], values) if name in parts else values
    micros = np.full(len(text), np.nan)
    wall_clock = (_days(parts, len(groups)) * DAY + _seconds(parts, len(groups))) * MICROS + _fraction(parts)
    micros[matched] = _in_zones(wall_clock, parts.get("zone"), zone)
    return micros


def _part(parts: dict[str, pa.Array], name: str, default: Floats | float, rows: int) -> Floats:
    values = numbers(parts[name]) if name in parts else np.full(rows, np.nan)
    return np.where(np.isnan(values), default, values)


def _days(parts: dict[str, pa.Array], rows: int) -> Floats:
    """Days since 1970, or NaN where there is no such date."""
    year = _part(parts, "year", 2000 + _part(parts, "year_of_century", np.nan, rows), rows)
    month = _part(parts, "month", 1, rows)
    if "month_name" in parts:
        names = pa.array([*_MONTHS, *(name[:3] for name in _MONTHS)])
        named = numbers(pc.index_in(pc.ascii_lower(parts["month_name"]), names)) % 12 + 1
        month = np.where(np.asarray(parts["month_name"].is_valid()), named, month)
    exists = (month >= 1) & (month <= 12) & ~np.isnan(year)
    months = np.where(exists, 12 * (year - 1970) + month - 1, 0).astype(np.int64)
    by_year = "day_of_year" in parts and "day" not in parts
    first, following = (
        (months + ahead).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        for ahead in (0, 12 if by_year else 1)
    )
    days = first + _part(parts, "day_of_year" if by_year else "day", 1, rows) - 1
    return np.where(exists & (days >= first) & (days < following), days, np.nan)


def _seconds(parts: dict[str, pa.Array], rows: int) -> Floats:
    """Seconds since midnight, or NaN where there is no such time."""
    hour, minute, second = (_part(parts, name, 0, rows) for name in ("hour", "minute", "second"))
    exists = (hour < 24) & (minute < 60) & (second < 60)
    for name, hours in (("hour_from_1", 24), ("hour_of_12", 12)):
        written = _part(parts, name, 0, rows)
        hour, exists = hour + written % hours, exists & (written <= hours)
    if "half" in parts and "hour_of_12" in parts:
        hour += 12 * matching(parts["half"], "^[Pp]")
    return np.where(exists, 3600 * hour + 60 * minute + second, np.nan)


def _fraction(parts: dict[str, pa.Array]) -> Floats | float:
    if "fraction" not in parts:
        return 0.0
    return numbers(pc.utf8_slice_codeunits(pc.ascii_rpad(parts["fraction"].fill_null(""), 6, "0"), 0, 6))


def _in_zones(wall_clock: Floats, names: pa.Array | None, default: tzinfo) -> Floats:
    if names is None:
        return to_utc(wall_clock, default)
    encoded, moments = pc.dictionary_encode(names.fill_null("")), np.full(len(wall_clock), np.nan)
    for index, name in enumerate(encoded.dictionary.to_pylist()):
        if (zone := zone_after_time(name, default) if name else default) is not None:
            rows = np.asarray(encoded.indices) == index
            moments[rows] = to_utc(wall_clock[rows], zone)
    return moments


def parse_delays(text: pa.Array) -> Floats:
    """Parse delays that carry their own units, such as ``26:30:00``, ``P1DT2H`` or ``Day 3``."""
    text, micros = trimmed(text), np.full(len(text), np.nan)
    for form in _DELAY_FORMS:
        match = pc.extract_regex(text, f"(?i)^{form}$")
        parts = [
            numbers(only_where(np.asarray(pc.not_equal(part, "").fill_null(False)), part)) * MICROS_IN[field.name]
            for field, part in zip(match.type, match.flatten(), strict=True)
        ]
        micros = np.where(np.isnan(parts).all(axis=0), micros, np.rint(np.nansum(parts, axis=0)))
    return micros
