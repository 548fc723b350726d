"""Times written as text, but not in ISO 8601. A sample shows which rewrites turn them into ISO 8601.

A form that the sample lacks is not rewritten, so it is set aside as unreadable and never misread.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.durations import DAY
from convprob_spark.events.columns.text import matching

Rewrite = tuple[str, str]

NUMERIC_DATE = r"^([0-9]{1,2})[/.-]([0-9]{1,2})[/.-]([0-9]{4}|[0-9]{2})([^0-9]|$)"
_ORDERS = {"dmy": "$3-$2-$1$4", "mdy": "$3-$1-$2$4", "ymd": "$1-$2-$3$4"}
_MONTHS = (
    *("jan(?:uary)?", "feb(?:ruary)?", "mar(?:ch)?", "apr(?:il)?", "may", "june?", "july?", "aug(?:ust)?"),
    *("sep(?:t|tember)?", "oct(?:ober)?", "nov(?:ember)?", "dec(?:ember)?"),
)
_DATE = r"^([0-9]{4}-[0-9]+-[0-9]+)"
_LONGEST_LOG = 5 * 365


_TWELVE_HOURS = "12-hour clock"
_AM_OR_PM = (
    r"(?i)^(?P<day>.* )(?P<hour>0?[1-9]|1[0-2])(?P<rest>:[0-9:.]+) ?(?P<half>[ap])\.?m\.?(?P<zone>(?:[^a-y].*)?)$"
)


def _to_24_hours(text: pa.Array) -> pa.Array:
    day, hour, rest, half, zone = pc.extract_regex(text, _AM_OR_PM).flatten()
    hours = np.asarray(hour.cast(pa.int64()).fill_null(0)) % 12 + 12 * matching(half, "[Pp]")
    return pc.coalesce(pc.binary_join_element_wise(day, pa.array(hours).cast(pa.string()), rest, zone, ""), text)


def _steps(order: str | None) -> dict[str, list[Rewrite]]:
    return {
        "spaces": [("[\u00a0\u202f]| {2,}", " ")],
        "brackets": [(r"^\[(.*)\]$", "$1")],
        "compact": [(r"^(20[0-9]{2})([0-9]{2})([0-9]{2})[T ]([0-9]{2}):?([0-9]{2}):?([0-9]{2})", "$1-$2-$3 $4:$5:$6")],
        "signs": [(r"^([0-9]{4})[年년] ?([0-9]{1,2})[月월] ?([0-9]{1,2})[日일]", "$1-$2-$3")],
        "weekday": [(r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "")],
        "ordinal": [(r"^([0-9]{1,2})(?:st|nd|rd|th) (?:of )?", "$1 ")],
        "year last": [(r"^([A-Za-z]{3} [0-9]{1,2}) ([0-9]{2}:[0-9:]+(?: \S+)?) ([0-9]{4})$", "$1 $3 $2")],
        "numeric": [(NUMERIC_DATE, _ORDERS.get(order or "", "?"))],
        "year first": [(r"^([0-9]{4})[/.]([0-9]{1,2})[/.]([0-9]{1,2})", "$1-$2-$3")],
        "day and name": [(r"^([0-9]{1,2})[ /-]([A-Za-z]{3,9})[.,]?[ /-]([0-9]{4}|[0-9]{2})([^0-9]|$)", "$3-$2-$1$4")],
        "name and day": [(r"^([A-Za-z]{3,9})\.? ([0-9]{1,2})(?:st|nd|rd|th)?,? ([0-9]{4})", "$3-$1-$2")],
        "months": [(f"(?i)-{name}-", f"-{number}-") for number, name in enumerate(_MONTHS, 1)],
        "century": [(r"^([0-6][0-9]-)", "20$1"), (r"^([7-9][0-9]-)", "19$1")],
        "joint": [(rf"{_DATE}(?:,? at | [@-] |, |:)", "$1 "), (rf"{_DATE}[-_]([0-9]{{2}}:[0-9]{{2}}:)", "$1 $2")],
        "dotted clock": [(rf"{_DATE} ([0-9]{{1,2}})\.([0-9]{{2}})\.([0-9]{{2}})", "$1 $2:$3:$4")],
        "fraction": [(r"(:[0-9]{2}),([0-9])", "$1.$2")],
    }


@dataclass(frozen=True)
class DateForm:
    steps: tuple[str, ...] = ()
    order: str | None = None
    """The order of day, month and year in a date like 01/02/2024, or None if it is unknown."""
    grain: int = 0
    """The times' resolution in seconds if it is a day or a minute, and otherwise 0."""
    is_serial: bool = False
    """Whether the column's small numbers are a spreadsheet's serial dates."""

    @classmethod
    def of(cls, sample: Iterable[str], order: str | None) -> "DateForm":
        column, steps = pa.array(sample, pa.string()), []
        for name in (*_steps(order), _TWELVE_HOURS):
            if not (changed := cls((name,), order).rewrite_column(column)).equals(column):
                column = changed
                steps.append(name)
        texts = column.to_pylist()
        clocks = {match[2] or "" for text in texts if (match := re.match(rf"{_DATE}(?:[T ]([0-9:.]+))?", text))}
        if clocks and not any(clock.strip("0:.") for clock in clocks):
            return cls(tuple(steps), order, DAY)
        return cls(tuple(steps), order, 60 if clocks and all(clock.count(":") < 2 for clock in clocks) else 0)

    def rewrite_column(self, text: pa.Array) -> pa.Array:
        for name, step in _steps(self.order).items():
            for pattern, replacement in step if name in self.steps else ():
                text = pc.replace_substring_regex(text, pattern, replacement.replace("$", "\\"))
        return _to_24_hours(text) if _TWELVE_HOURS in self.steps else text


def date_order(counts: Mapping[str, int]) -> str | None:
    """Return the only order of day, month and year that fits, or None. ``counts`` has the rows of each date."""
    dates = {order: {text: day for text in counts if (day := _date(text, order))} for order in _ORDERS}
    if all(len(re.split(r"\D", text)[2]) == 2 for text in counts):  # A wrong order takes the days for years.
        dates = {order: days for order, days in dates.items() if _span(days) < _LONGEST_LOG}
    rows = {order: sum(counts[text] for text in days) for order, days in dates.items()}
    best = max(rows, key=rows.__getitem__, default=None)
    if best is None or rows[best] < sum(counts.values()) / 2:
        return None

    def clearly_beats(other: str) -> bool:
        """Whether the best order parses more rows than ``other`` does, by more than typos would explain."""
        lead, lag = (
            sum(counts[text] for text in dates[one].keys() - dates[two].keys())
            for one, two in ((best, other), (other, best))
        )
        return lead > 10 * lag and lead >= min(5, rows[best] / 100)

    rivals = {order for order in dates if order != best and not clearly_beats(order)}
    if best == "dmy" and all("." in text for text in counts) and rows[best] == sum(counts.values()):
        rivals.discard("mdy")  # No country writes the month first with dots.
    return None if rivals else best


def _date(text: str, order: str) -> date | None:
    parts = dict(zip(order, re.split(r"\D", text), strict=True))
    year = int(parts["y"])
    try:
        return date(year + (2000 if year < 70 else 1900) * (year < 100), int(parts["m"]), int(parts["d"]))
    except ValueError:
        return None


def _span(days: Mapping[str, date]) -> int:
    """Return the days that the dates span. A year's first and last day may be placeholders, and are ignored."""
    real = [day for day in days.values() if (day.month, day.day) not in ((1, 1), (12, 31))]
    return (max(real) - min(real)).days if real else 0
