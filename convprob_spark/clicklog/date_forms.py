"""Times that are text but not ISO 8601: which rewrites make them so, told from a sample. No Spark.

The patterns mean the same to Python and to Java. A form that the sample lacks is not rewritten, so it is set aside as
unreadable and never misread.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date

from convprob_spark.durations import DAY

Rewrite = tuple[str, str]

NUMERIC_DATE = r"^([0-9]{1,2})[/.-]([0-9]{1,2})[/.-]([0-9]{4}|[0-9]{2})(?![0-9])"
_ORDERS = {"dmy": "$3-$2-$1", "mdy": "$3-$1-$2", "ymd": "$1-$2-$3"}
_MONTHS = (
    *("jan(?:uary)?", "feb(?:ruary)?", "mar(?:ch)?", "apr(?:il)?", "may", "june?", "july?", "aug(?:ust)?"),
    *("sep(?:t|tember)?", "oct(?:ober)?", "nov(?:ember)?", "dec(?:ember)?"),
)
_DATE = r"^([0-9]{4}-[0-9]+-[0-9]+)"
_LONGEST_LOG = 5 * 365


def _hour(hour: int, half: str) -> Rewrite:
    return rf"(?i) 0?{hour}(:[0-9:.]+) ?{half}\.?m\.?", f" {hour % 12 + 12 * (half == 'p')}$1"


def _steps(order: str | None) -> dict[str, list[Rewrite]]:
    return {
        "spaces": [("[\u00a0\u202f]| {2,}", " ")],
        "weekday": [(r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "")],
        "numeric": [(NUMERIC_DATE, _ORDERS.get(order or "", "?"))],
        "year first": [(r"^([0-9]{4})[/.]([0-9]{1,2})[/.]([0-9]{1,2})", "$1-$2-$3")],
        "day and name": [(r"^([0-9]{1,2})[ /-]([A-Za-z]{3,9})[.,]?[ /-]([0-9]{4}|[0-9]{2})(?![0-9])", "$3-$2-$1")],
        "name and day": [(r"^([A-Za-z]{3,9})\.? ([0-9]{1,2})(?:st|nd|rd|th)?,? ([0-9]{4})", "$3-$1-$2")],
        "months": [(f"(?i)-{name}-", f"-{number}-") for number, name in enumerate(_MONTHS, 1)],
        "century": [(r"^([0-6][0-9]-)", "20$1"), (r"^([7-9][0-9]-)", "19$1")],
        "joint": [(rf"{_DATE}(?:,? at |, |:)", "$1 ")],
        "fraction": [(r"(:[0-9]{2}),([0-9])", "$1.$2")],
        "halves": [_hour(hour, half) for half in "ap" for hour in range(1, 13)],
    }


@dataclass(frozen=True)
class DateForm:
    steps: tuple[str, ...] = ()
    order: str | None = None
    """Of day, month and year in a date like 01/02/2024. None if it is not known."""
    grain: int = 0
    """The seconds in a day or a minute, if no time is written more finely."""

    @classmethod
    def of(cls, sample: Iterable[str], order: str | None) -> "DateForm":
        texts, steps = list(sample), []
        for name in _steps(order):
            if (changed := [cls((name,), order).rewrite(text) for text in texts]) != texts:
                texts = changed
                steps.append(name)
        clocks = {found[2] or "" for text in texts if (found := re.match(rf"{_DATE}(?:[T ]([0-9:.]+))?", text))}
        if clocks and not any(clock.strip("0:.") for clock in clocks):
            return cls(tuple(steps), order, DAY)
        return cls(tuple(steps), order, 60 if clocks and all(clock.count(":") < 2 for clock in clocks) else 0)

    @property
    def rewrites(self) -> list[Rewrite]:
        """Each is a pattern and its replacement, as Java writes them."""
        return [rewrite for name, step in _steps(self.order).items() if name in self.steps for rewrite in step]

    def rewrite(self, text: str) -> str:
        for pattern, replacement in self.rewrites:
            text = re.sub(pattern, replacement.replace("$", "\\"), text)
        return text


def date_order(counts: Mapping[str, int]) -> str | None:
    """The one order that reads these dates, which match ``NUMERIC_DATE`` and come with their numbers of rows."""
    dates = {order: {text: day for text in counts if (day := _date(text, order))} for order in _ORDERS}
    if all(len(re.split(r"\D", text)[2]) == 2 for text in counts):  # A wrong order takes the days for years.
        dates = {order: days for order, days in dates.items() if _span(days) < _LONGEST_LOG}
    rows = {order: sum(counts[text] for text in days) for order, days in dates.items()}
    best = max(rows, key=rows.__getitem__, default=None)
    if best is None or rows[best] < sum(counts.values()) / 2:
        return None

    def outreads(other: str) -> bool:
        """By more rows than a typing error would explain."""
        lead, lag = (
            sum(counts[text] for text in dates[one].keys() - dates[two].keys())
            for one, two in ((best, other), (other, best))
        )
        return lead > 10 * lag and lead >= min(5, rows[best] / 100)

    rivals = {order for order in dates if order != best and not outreads(order)}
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
    """In days, without the placeholders, which are the first or the last day of a year."""
    real = [day for day in days.values() if (day.month, day.day) not in ((1, 1), (12, 31))]
    return (max(real) - min(real)).days if real else 0
