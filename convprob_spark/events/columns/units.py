"""Currency signs and units beside the numbers of a text file: detected in a sample, and kept in the column's metadata.

A column has one unit. A number with another stays unreadable, since 5 kg is not 5 g. Only a column that is named as
a number loses its unit: as a level, or in a condition, "36 months" is still text.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.events.columns.decimals import check_notation, notation, plain_numbers
from convprob_spark.events.columns.fields import note, with_notes
from convprob_spark.events.columns.text import matching, trimmed
from convprob_spark.events.columns.values import MISSING_NUMBERS

_UNIT = "convprob.unit"
_LONGEST_CELL = 60
_SPACE = "[ \u00a0\u202f]*"
_SIGN = "[$¢£¤¥฿₠-₿﷼＄￡￥]"
_CODES = (
    "AED|ARS|AUD|BDT|BGN|BRL|CAD|CHF|CLP|CNY|COP|CZK|DKK|EGP|EUR|GBP|HKD|HUF|IDR|ILS|INR|ISK|JPY|KES|KRW|KZT|MAD|MXN|"
    "MYR|NGN|NOK|NZD|PEN|PHP|PKR|PLN|QAR|RMB|RON|RSD|RUB|SAR|SEK|SGD|THB|TRY|TWD|UAH|USD|VND|ZAR"
)
_CURRENCY = rf"(?:[A-Z]{{1,3}} ?)?{_SIGN}|{_CODES}|(?:[Kk]r|Fr|Rs|Rp|RM|R)\.?|S/\.?|zł|Kč|Ft|lei|руб\.?|円|元|원"
_WORD = r"[^\W\d_]{1,12}[²³]?\.?"
_CELL = re.compile(
    rf"\(?[+-]?(?P<before>{_CURRENCY})?{_SPACE}(?P<number>[+-]?\.?[0-9](?:[0-9.,'’ \u00a0\u202f]*[0-9])?){_SPACE}"
    rf"(?P<after>(?:{_CURRENCY}|%|‰|°[CF]?|{_WORD})?(?: ?/ ?{_WORD})?)\)?"
)
_SCALES = re.compile(r"(?i)%|‰|k|m|b|t|mm|mn|bn|mio\.?|mrd\.?|tsd\.?|thousand|[mb]illion|lakh|crore|万|億|亿")
"""Units that scale a number. In such a column, a number without the unit is unreadable."""
_POINT_CURRENCIES = ("$", "US$", "USD", "£", "GBP", "¥", "￥", "JPY", "₩", "₹")
"""After one of these currencies, the comma in 1,234 marks thousands."""
_WHOLE = re.compile(r"[+-]?([0-9]+|[1-9][0-9]{0,2}(,[0-9]{3})+)")
_TIME_UNITS = {
    "ms": ("ms", "msec", "millisecond"),
    "s": ("s", "sec", "second"),
    "m": ("min", "minute"),
    "h": ("h", "hr", "hour"),
    "d": ("d", "day"),
}


@dataclass(frozen=True)
class Unit:
    before: str
    after: str
    """The unit after the number, in the singular."""
    notes: dict[str, str]
    """The metadata that ``decimals.notation`` gives for the numbers without their unit."""

    @classmethod
    def of(cls, field: pa.Field) -> "Unit | None":
        stored = note(field, _UNIT)
        return cls(*json.loads(stored)) if stored and field.type == pa.string() else None

    @property
    def time_unit(self) -> str | None:
        """The unit's key in ``times.rules.MICROS_IN``, if it is a unit of time."""
        word = "" if self.before else self.after.lower().rstrip(".")
        return next((name for name, words in _TIME_UNITS.items() if word in words), None)

    def check_notation(self, field: pa.Field) -> None:
        check_notation(self._bare(field))

    def _bare(self, field: pa.Field) -> pa.Field:
        return with_notes(field.remove_metadata(), self.notes)

    def plain_numbers(self, values: pa.Array, field: pa.Field) -> pa.Array:
        """Rewrite the numbers to have no unit, a decimal point and no thousands marks."""
        before, after = (rf"(?:\Q{text}\E)" if text else "(?:)" for text in (self.before, self.after))
        after += "s?" * _is_countable(self.after)
        text = trimmed(values)
        if _is_currency(self.before) or _is_currency(self.after):  # Accountants put a negative amount in brackets.
            text = pc.replace_substring_regex(text, r"^\((.*)\)$", r"-\1")
        text = pc.replace_substring_regex(text, rf"^([+-]?){before}?{_SPACE}(.*?){_SPACE}(?:{after})?$", r"\1\2")
        text = plain_numbers(text, self._bare(field))
        if _SCALES.fullmatch(self.after):
            is_bare = ~matching(trimmed(values), rf"{after}\)?$") & ~matching(text, r"^(0[.0]*|-1)$")
            text = pc.if_else(is_bare, pc.binary_join_element_wise(values, f" among numbers in {self.after}", ""), text)
        return pc.if_else(matching(values, "[0-9]"), text, values)


def number_notes(sample: Mapping[str, Iterable[str]], decimal: str | None) -> dict[str, dict[str, str]]:
    """The metadata for each column: its decimal mark, and its unit."""
    cells = {name: {cell.strip() for cell in column} for name, column in sample.items()}
    notes = notation(cells, decimal)
    units = {name: detected for name, column in cells.items() if (detected := _unit_and_numbers(column))}
    if units:
        bare = notation(cells | {name: numbers for name, (_, numbers) in units.items()}, decimal)
        for name, (unit, numbers) in units.items():
            if decimal is None and unit[0] in _POINT_CURRENCIES and all(map(_WHOLE.fullmatch, numbers)):
                bare |= notation({name: numbers}, "point")
            notes[name][_UNIT] = json.dumps([*unit, bare[name]])
    return notes


def _unit_and_numbers(cells: set[str]) -> tuple[tuple[str, str], set[str]] | None:
    """The commonest unit, and the numbers that have it or no unit. A word is a unit only if most cells have it."""
    if not any(map(_CELL.fullmatch, filter(_may_have_unit, cells))):  # A quick test that rules out most columns.
        return None
    present = [cell for cell in cells if cell.lower() not in MISSING_NUMBERS]
    parsed = [(match["before"] or "", _singular(match["after"]), match["number"]) for match in _parsed(present)]
    counts = Counter((before, after) for before, after, _ in parsed if before or after)
    if not counts:
        return None
    unit = max(counts, key=lambda unit: (counts[unit], unit))
    fitting = [number for before, after, number in parsed if before in ("", unit[0]) and after in ("", unit[1])]
    is_money = _is_currency(unit[1]) or not unit[1]
    return (unit, set(fitting)) if (len(fitting) if is_money else counts[unit]) > len(present) / 2 else None


def _may_have_unit(cell: str) -> bool:
    return len(cell) < _LONGEST_CELL and bool(cell.strip("0123456789+-.,:/ "))


def _parsed(cells: list[str]) -> Iterable[re.Match[str]]:
    return filter(None, (_CELL.fullmatch(cell) for cell in cells if len(cell) < _LONGEST_CELL))


def _is_currency(text: str) -> bool:
    return bool(re.fullmatch(_CURRENCY, text))


def _is_countable(word: str) -> bool:
    """Whether an s after ``word`` makes a plural: hrs is hr, but ms is not m."""
    return bool(re.fullmatch("[A-Za-z][a-z]+", word))


def _singular(word: str) -> str:
    return word[:-1] if word.endswith("s") and _is_countable(word[:-1]) else word
