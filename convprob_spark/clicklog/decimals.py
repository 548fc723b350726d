"""Decimal commas and thousands marks in a text file: told from a sample, and kept in each column's metadata."""

import re
from collections.abc import Iterable, Mapping

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from convprob_spark.clicklog.names import column, trimmed
from convprob_spark.design.values import MISSING_NUMBERS
from convprob_spark.errors import InputError, check_choice, quote

_DECIMAL, _UNCLEAR, _ROUNDED = "convprob.decimal", "convprob.unclear", "convprob.rounded"
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_GROUPS = {".": "[, \u00a0\u202f'’]", ",": "[. \u00a0\u202f'’]"}
_NUMBERS = {
    mark: rf"[+-]?([0-9]*|[1-9][0-9]{{0,2}}({groups}[0-9]{{3}})+)([{mark}][0-9]*)?([eE][+-]?[0-9]+)?"
    for mark, groups in _GROUPS.items()
}
_SHORTENED = re.compile(r"[1-9][.,][0-9]{1,5}E\+(09|1[0-9])")


def notation(sample: Mapping[str, Iterable[str]], given: str | None) -> dict[str, dict[str, str]]:
    """The metadata for each column. One whose values fit either mark, like 1,234, follows the other columns."""
    values = {
        name: {cell for cell in map(str.strip, cells) if cell.lower() not in MISSING_NUMBERS}
        for name, cells in sample.items()
    }
    if given is not None:
        check_choice("--decimal", "point" if given in _MARKS else given, ("point", "comma"))
        found = {name: {_DECIMAL: _MARKS[given]} for name in values}
    else:
        marks = {name: _possible_marks(cells) for name, cells in values.items()}
        shown = {fitting for fitting in marks.values() if len(fitting) == 1}
        found = {name: _settle(values[name], marks[name], shown) for name in values}
    for name, cells in values.items():
        if example := min(filter(_SHORTENED.fullmatch, cells), default=None):
            found[name][_ROUNDED] = example
    return found


def _possible_marks(cells: set[str]) -> str:
    """The decimal marks under which most of the values are numbers, and the other mark reads hardly any more."""
    fits = {mark: set(filter(re.compile(pattern).fullmatch, cells)) for mark, pattern in _NUMBERS.items()}
    return "".join(
        mark
        for mark, other in (".,", ",.")
        if len(fits[mark]) > len(cells) / 2 and len(fits[other] - fits[mark]) <= len(fits[mark] - fits[other]) / 10
    )


def _settle(cells: set[str], marks: str, shown: set[str]) -> dict[str, str]:
    if len(marks) == 2 and len(shown) == 1:
        (marks,) = shown
    grouped = sorted(cell for cell in cells if re.search(f"[0-9]{_GROUPS['.']}[0-9]", cell))
    if len(marks) < 2:
        return {_DECIMAL: marks} if marks == "," or (marks and grouped) else {}
    if commas := [cell for cell in grouped if "," in cell]:
        return {_UNCLEAR: commas[0]}
    points = sorted(cell for cell in cells if "." in cell)
    if len(points) > 2 and any(cell.isdigit() and int(cell) > 9 for cell in cells):
        return {_UNCLEAR: points[0]}  # 85 and 1.234, but never 1.5.
    return {_DECIMAL: "."} if grouped else {}


def plain_numbers(field: StructField) -> Column:
    """The column, with its numbers rewritten to have a decimal point and no thousands marks."""
    if example := field.metadata.get(_UNCLEAR):
        raise InputError(
            f"Column {quote(field.name)} has numbers like {quote(example)}, whose mark may be for thousands or for "
            "decimals. Pass --decimal point or --decimal comma."
        )
    mark, text = field.metadata.get(_DECIMAL), column(field.name)
    if mark not in _NUMBERS:
        return text
    bare = F.translate(F.regexp_replace(trimmed(text), _GROUPS[mark], ""), ",", ".")
    plain = F.when(trimmed(text).rlike(f"^{_NUMBERS[mark]}$"), bare)
    if mark == ",":  # Where 1.5 is possible, 1.500 cannot be trusted either, so it must not pass.
        plain = plain.when(text.contains("."), F.concat(text, F.lit(" among decimal commas")))
    return plain.otherwise(text)


def plain_codes(field: StructField) -> Column:
    """The column, with 3,0 as 3 where commas are decimal."""
    text = column(field.name)
    return F.regexp_replace(text, r"^(-?[0-9]+),0{1,2}$", "$1") if field.metadata.get(_DECIMAL) == "," else text


def rounding_warnings(fields: Iterable[StructField]) -> tuple[str, ...]:
    return tuple(
        f"Column {quote(field.name)} has values like {quote(field.metadata[_ROUNDED])}: a spreadsheet has cut them to "
        "six digits. Export the log again, without opening it in one."
        for field in fields
        if _ROUNDED in field.metadata
    )
