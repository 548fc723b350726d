"""How a text file writes its numbers: decimal commas, thousands marks, currency signs and units.

They are detected in a sample, and kept in each column's metadata. A column has one unit. A number with another stays
unreadable, since 5 kg is not 5 g. Only a column that is named as a number loses its unit: as a level, or in a
condition, "36 months" is still text.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.errors import InputError, check_choice, quote
from convprob_spark.events.columns.fields import note, with_notes
from convprob_spark.events.columns.text import matching, trimmed
from convprob_spark.events.columns.values import MISSING_NUMBERS

_DECIMAL, _UNCLEAR, _ROUNDED = "convprob.decimal", "convprob.unclear", "convprob.rounded"
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_GROUPS = {".": "[, \u00a0\u202f'’]", ",": "[. \u00a0\u202f'’]"}
_NUMBERS = {
    mark: rf"[+-]?([0-9]*|[1-9][0-9]{{0,2}}({groups}[0-9]{{3}})+)([{mark}][0-9]*)?([eE][+-]?[0-9]+)?"
    for mark, groups in _GROUPS.items()
}
_SHORTENED = re.compile(r"[1-9][.,][0-9]{1,5}E\+(09|1[0-9])")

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


def _decimal_notes(sample: Mapping[str, Iterable[str]], given: str | None) -> dict[str, dict[str, str]]:
    """Return the notes on each column's decimal mark. One that fits either, as 1,234 does, follows the others."""
    values = {
        name: {cell for cell in map(str.strip, cells) if cell.lower() not in MISSING_NUMBERS}
        for name, cells in sample.items()
    }
    if given is not None:
        check_choice("--decimal", "point" if given in _MARKS else given, ("point", "comma"))
        notes = {name: {_DECIMAL: _MARKS[given]} for name in values}
    else:
        marks = {name: _possible_marks(cells) for name, cells in values.items()}
        evident = {fitting for fitting in marks.values() if len(fitting) == 1}
        notes = {name: _mark_notes(values[name], marks[name], evident) for name in values}
    for name, cells in values.items():
        if example := min(filter(_SHORTENED.fullmatch, cells), default=None):
            notes[name][_ROUNDED] = example
    return notes


def _possible_marks(cells: set[str]) -> str:
    """The decimal marks that parse most of the cells, unless the other mark parses clearly more."""
    fits = {mark: set(filter(re.compile(pattern).fullmatch, cells)) for mark, pattern in _NUMBERS.items()}
    return "".join(
        mark
        for mark, other in (".,", ",.")
        if len(fits[mark]) > len(cells) / 2 and len(fits[other] - fits[mark]) <= len(fits[mark] - fits[other]) / 10
    )


def _mark_notes(cells: set[str], marks: str, evident: set[str]) -> dict[str, str]:
    """One column's metadata. ``marks`` are its possible decimal marks, and ``evident`` those that any column proves."""
    if len(marks) == 2 and len(evident) == 1:
        (marks,) = evident
    grouped = sorted(cell for cell in cells if re.search(f"[0-9]{_GROUPS['.']}[0-9]", cell))
    if len(marks) < 2:
        return {_DECIMAL: marks} if marks == "," or (marks and grouped) else {}
    if commas := [cell for cell in grouped if "," in cell]:
        return {_UNCLEAR: commas[0]}
    points = sorted(cell for cell in cells if "." in cell)
    if len(points) > 2 and any(cell.isdigit() and int(cell) > 9 for cell in cells):
        return {_UNCLEAR: points[0]}  # 85 and 1.234, but never 1.5.
    return {_DECIMAL: "."} if grouped else {}


def check_notation(field: pa.Field) -> None:
    if example := note(field, _UNCLEAR):
        raise InputError(
            f"Column {quote(field.name)} has numbers like {quote(example)}, whose mark may be for thousands or for "
            "decimals. Pass --decimal point or --decimal comma."
        )


def has_decimal_commas(field: pa.Field) -> bool:
    return field.type == pa.string() and note(field, _DECIMAL) == ","


def plain_numbers(values: pa.Array, field: pa.Field) -> pa.Array:
    """Rewrite a text column's numbers to have a decimal point and no thousands marks."""
    mark = note(field, _DECIMAL)
    if mark not in _NUMBERS:
        return values
    text = trimmed(values)
    bare = pc.replace_substring(pc.replace_substring_regex(text, _GROUPS[mark], ""), ",", ".")
    if mark == ",":  # Among decimal commas, a stray 1.5 must count as unreadable.
        spoiled = pc.binary_join_element_wise(values, " among decimal commas", "")
        values = pc.if_else(pc.match_substring(values, "."), spoiled, values)
    return pc.if_else(matching(text, f"^{_NUMBERS[mark]}$"), bare, values)


def plain_codes(text: pa.Array) -> pa.Array:
    """Rewrite codes like 3,0 as 3, in a column with decimal commas."""
    return pc.replace_substring_regex(text, r"^(-?[0-9]+),0{1,2}$", r"\1")


def rounding_warnings(fields: Iterable[pa.Field]) -> tuple[str, ...]:
    return tuple(
        f"Column {quote(field.name)} has values like {quote(example)}: a spreadsheet has cut them to six digits. "
        "Export the log again, without opening it in one."
        for field in fields
        if (example := note(field, _ROUNDED))
    )


@dataclass(frozen=True)
class Unit:
    before: str
    after: str
    """The unit after the number, in the singular."""
    bare: pa.Field
    """The column, with the metadata of its numbers once their unit is gone."""

    @classmethod
    def of(cls, field: pa.Field) -> "Unit | None":
        if not (stored := note(field, _UNIT)) or field.type != pa.string():
            return None
        before, after, notes = json.loads(stored)
        return cls(before, after, with_notes(field.remove_metadata(), notes))

    @property
    def time_unit(self) -> str | None:
        """The unit's key in ``times.rules.MICROS_IN``, if it is a unit of time."""
        word = "" if self.before else self.after.lower().rstrip(".")
        return next((name for name, words in _TIME_UNITS.items() if word in words), None)

    def plain_numbers(self, values: pa.Array) -> pa.Array:
        """Rewrite the numbers to have no unit, a decimal point and no thousands marks."""
        before, after = (rf"(?:\Q{text}\E)" if text else "(?:)" for text in (self.before, self.after))
        after += "s?" * _is_countable(self.after)
        text = trimmed(values)
        if _is_currency(self.before) or _is_currency(self.after):  # Accountants put a negative amount in brackets.
            text = pc.replace_substring_regex(text, r"^\((.*)\)$", r"-\1")
        text = pc.replace_substring_regex(text, rf"^([+-]?){before}?{_SPACE}(.*?){_SPACE}(?:{after})?$", r"\1\2")
        text = plain_numbers(text, self.bare)
        if _SCALES.fullmatch(self.after):
            is_bare = ~matching(trimmed(values), rf"{after}\)?$") & ~matching(text, r"^(0[.0]*|-1)$")
            text = pc.if_else(is_bare, pc.binary_join_element_wise(values, f" among numbers in {self.after}", ""), text)
        return pc.if_else(matching(values, "[0-9]"), text, values)


def number_notes(sample: Mapping[str, Iterable[str]], decimal: str | None) -> dict[str, dict[str, str]]:
    """The metadata for each column: its decimal mark, and its unit."""
    cells = {name: {cell.strip() for cell in column} for name, column in sample.items()}
    notes = _decimal_notes(cells, decimal)
    units = {name: detected for name, column in cells.items() if (detected := _unit_and_numbers(column))}
    if units:
        bare = _decimal_notes(cells | {name: numbers for name, (_, numbers) in units.items()}, decimal)
        for name, (unit, numbers) in units.items():
            if decimal is None and unit[0] in _POINT_CURRENCIES and all(map(_WHOLE.fullmatch, numbers)):
                bare |= _decimal_notes({name: numbers}, "point")
            notes[name][_UNIT] = json.dumps([*unit, bare[name]])
    return notes


def _unit_and_numbers(cells: set[str]) -> tuple[tuple[str, str], set[str]] | None:
    """The commonest unit, and the numbers that have it or no unit. A word is a unit only if most cells have it."""
    short = [cell for cell in cells if len(cell) < _LONGEST_CELL]
    if not any(_CELL.fullmatch(cell) for cell in short if cell.strip("0123456789+-.,:/ ")):
        return None  # A quick test that rules out most columns.
    present = [cell for cell in cells if cell.lower() not in MISSING_NUMBERS]
    matches = filter(None, map(_CELL.fullmatch, short))
    parsed = [(match["before"] or "", _singular(match["after"]), match["number"]) for match in matches]
    counts = Counter((before, after) for before, after, _ in parsed if before or after)
    if not counts:
        return None
    unit = max(counts, key=lambda unit: (counts[unit], unit))
    fitting = [number for before, after, number in parsed if before in ("", unit[0]) and after in ("", unit[1])]
    is_money = _is_currency(unit[1]) or not unit[1]
    return (unit, set(fitting)) if (len(fitting) if is_money else counts[unit]) > len(present) / 2 else None


def _is_currency(text: str) -> bool:
    return bool(re.fullmatch(_CURRENCY, text))


def _is_countable(word: str) -> bool:
    """Whether an s after ``word`` makes a plural: hrs is hr, but ms is not m."""
    return bool(re.fullmatch("[A-Za-z][a-z]+", word))


def _singular(word: str) -> str:
    return word[:-1] if word.endswith("s") and _is_countable(word[:-1]) else word
