"""Durations and moments as text. Inside the package, a moment is microseconds since 1970 UTC."""

import re
from datetime import datetime, timedelta, timezone
from decimal import Decimal

from convprob_spark.errors import InputError, quote

MICROS = 1_000_000
DAY = 86_400
MONTH = 30.4375 * DAY
EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)

_SECONDS = {"w": 7 * DAY, "d": DAY, "h": 3600, "m": 60, "s": 1}
_PART = r"(\d{1,12}(?:\.\d{1,12})?)\s*(weeks?|days?|hours?|minutes?|min|seconds?|sec|[wdhms])\s*"
_LONGEST = 36_500 * DAY


def parse_duration(text: str, flag: str) -> float:
    """Seconds in a duration such as ``30d``, ``12h`` or ``1h30m``."""
    lowered = str(text).strip().lower()
    if not re.fullmatch(f"(?:{_PART})+", lowered):
        raise InputError(f"{flag} is {quote(text)}, which is not a duration. Write it like 30d, 12h or 90m.")
    seconds = float(sum(Decimal(number) * _SECONDS[unit[0]] for number, unit in re.findall(_PART, lowered)))
    if not 0.001 <= seconds <= _LONGEST:
        raise InputError(f"{flag} is {quote(text)}. Give a duration between 0.001s and 100 years.")
    return seconds


def describe_duration(seconds: float) -> str:
    for name, size in (("days", DAY), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{round(seconds / size, 1):g} {name}"
    return f"{seconds:.3g} seconds"


def format_moment(micros: int) -> str:
    return (EPOCH + timedelta(microseconds=int(micros))).isoformat()
