"""Decimal commas and thousands marks in a text file: detected in a sample, and kept in each column's metadata."""

import re
from collections.abc import Iterable, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.errors import InputError, check_choice, quote
from convprob_spark.events.columns.fields import note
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


def notation(sample: Mapping[str, Iterable[str]], given: str | None) -> dict[str, dict[str, str]]:
    """Return each column's metadata. A column that fits either mark, as 1,234 does, follows the other columns."""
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
