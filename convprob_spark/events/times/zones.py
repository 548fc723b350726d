"""Time zones, applied to arrays of microseconds since 1970."""

import re
from collections.abc import Callable, Collection
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from convprob_spark.arrays import Floats, Mask
from convprob_spark.durations import DAY, EPOCH, MICROS
from convprob_spark.errors import InputError, quote
from convprob_spark.events.times.rules import EARLIEST, HOUR, LATEST

_OFFSET = re.compile(r"(?:UTC?|GMT)?([+-])(\d\d?)(?::?([0-5]\d)(?::?([0-5]\d))?)?", re.IGNORECASE)
_ABBREVIATED = (
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "America/Anchorage"),
    *("Pacific/Honolulu", "America/Halifax", "Europe/London", "Europe/Lisbon", "Europe/Paris", "Europe/Athens"),
    *("Europe/Moscow", "Asia/Kolkata", "Asia/Hong_Kong", "Asia/Tokyo", "Asia/Seoul", "Australia/Sydney"),
    *("Australia/Adelaide", "Australia/Perth", "Pacific/Auckland", "Africa/Johannesburg", "Africa/Nairobi"),
)
"""The zones whose abbreviations, such as PDT and CEST, are understood."""
_LONG_NAME = re.compile(r"(Eastern|Central|Mountain|Pacific) (Standard|Daylight) Time|Central European (Summer )?Time")
_REGIONS = {
    **dict.fromkeys(("ET", "Eastern Time"), "America/New_York"),
    **dict.fromkeys(("CT", "Central Time"), "America/Chicago"),
    **dict.fromkeys(("MT", "Mountain Time"), "America/Denver"),
    **dict.fromkeys(("PT", "Pacific Time"), "America/Los_Angeles"),
}
_AMBIGUOUS = {
    "CST": "America/Chicago or Asia/Shanghai",
    "IST": "Asia/Kolkata or Europe/Dublin",
    "AST": "America/Halifax",
}
"""Abbreviations that are in wide use for more than one offset, with some of their zones."""


@cache
def find_zone(name: str, abbreviations: bool = True) -> tzinfo | None:
    """The zone that a name like UTC, +05:30, Europe/Paris or PDT stands for, or None if it is not one."""
    if name.upper() in ("Z", "UT", "UTC", "GMT", "COORDINATED UNIVERSAL TIME", "GREENWICH MEAN TIME"):
        return timezone.utc
    if offset := _OFFSET.fullmatch(name):
        hours, minutes, seconds = (int(part or 0) for part in offset.groups()[1:])
        span = timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return timezone(span if offset[1] == "+" else -span) if span <= timedelta(hours=18) else None
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        if not abbreviations:  # An abbreviation has a single offset, and a log may span summer and winter.
            return None
        if name in _REGIONS:
            return ZoneInfo(_REGIONS[name])
        return _abbreviations().get(re.sub("[^A-Z]", "", name) if _LONG_NAME.fullmatch(name) else name.upper())


@cache
def _abbreviations() -> dict[str | None, tzinfo]:
    return {short: zone for name in _ABBREVIATED for short, zone in _own_abbreviations(ZoneInfo(name)).items()}


def zone_after_time(name: str, default: tzinfo) -> tzinfo | None:
    """Find a zone that is written after a time. ``default`` settles an ambiguous abbreviation, if it uses it."""
    own = _own_abbreviations(default).get(name.upper()) if name.upper() in _AMBIGUOUS else None
    return own or find_zone(name)


def check_abbreviations(column: str, names: Collection[str], default: tzinfo) -> None:
    """Refuse an ambiguous abbreviation among a column's zones, unless its summer time or ``default`` settles it."""
    for name, zones in _AMBIGUOUS.items():
        if name in names and f"{name[0]}DT" not in set(names) - {"IDT"} and name not in _own_abbreviations(default):
            raise InputError(
                f"Column {quote(column)} has times in {name}, which stands for several zones. Pass --timezone with "
                f"the one that is meant, such as {zones}."
            )


@cache
def _own_abbreviations(zone: tzinfo) -> dict[str | None, tzinfo]:
    moments = (datetime(2020, month, 1, tzinfo=zone) for month in (1, 7))
    return {moment.tzname(): timezone(moment.utcoffset() or timedelta()) for moment in moments}


def to_utc(wall_clock: Floats, zone: tzinfo) -> Floats:
    """Convert local times to UTC. A repeated time is taken as the first, and a skipped one gets the old offset."""
    return wall_clock - _offsets(wall_clock, zone, lambda moment: moment.replace(tzinfo=zone))


def to_wall_clock(moments: Floats, zone: tzinfo) -> Floats:
    return moments + _offsets(moments, zone, lambda moment: moment.astimezone(zone))


def repeats_next_hour(moments: Floats, zone: tzinfo) -> Mask:
    """Whether the clock shows the same time an hour later, as it does when summer time ends."""
    return np.asarray(to_wall_clock(moments, zone) == to_wall_clock(moments + HOUR, zone))


def _offsets(micros: Floats, zone: tzinfo, in_zone: Callable[[datetime], datetime]) -> Floats | float:
    """Return the offsets from UTC. They are looked up once a day, and once a minute on days when they change."""
    if (fixed := zone.utcoffset(None)) is not None:
        return fixed.total_seconds() * MICROS

    def look_up(seconds: Floats) -> Floats:
        distinct, which = np.unique(seconds, return_inverse=True)
        utc_offsets = (in_zone(EPOCH + timedelta(seconds=second)).utcoffset() for second in distinct.tolist())
        return np.array([(offset or timedelta()).total_seconds() for offset in utc_offsets])[which]

    seconds = np.clip(np.nan_to_num(micros), 2 * EARLIEST, LATEST) / MICROS
    midnight = seconds // DAY * DAY
    offsets = look_up(midnight)
    changing = offsets != look_up(midnight + DAY)
    offsets[changing] = look_up(seconds[changing] // 60 * 60)
    return offsets * MICROS
