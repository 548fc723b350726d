"""The user's SQL conditions: ``--where`` and ``--conversion-where``."""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Integers
from convprob_spark.backends.table import Table, empty_batch
from convprob_spark.errors import InputError, NeedsSparkError, quote
from convprob_spark.events.columns.fields import BAD_LINE, UNTYPED, note
from convprob_spark.events.columns.notation import check_notation, plain_numbers
from convprob_spark.events.columns.text import as_text, is_one_of, matching, only_where, trimmed
from convprob_spark.events.columns.types import is_number
from convprob_spark.events.columns.values import MISSING_NUMBERS
from convprob_spark.events.nested.conditions import NestedNames
from convprob_spark.events.times.rules import NUMBER

_TOKENS = {
    # The first pattern that matches gives a token its kind.
    "v": r"""(?:(?:date|timestamp)\s*)?'[^'\\]*'|"[^"\\]*"|`(?:[^`]|``)+`""",
    "f": r"(?:lower|upper|trim|length|abs|coalesce|startswith|endswith|contains)(?=\s*\()",
    "o": r"(?:and|or|not|in|is|i?like|between)\b|[-+*/%=<>!,.]",
    "x": r"(?:select|from|table|values|with|map|reduce)\b",
    "w": r"\w+",
    "l": r"\(",
    "r": r"\)",
    "s": r"\s+",
}
_TOKEN = re.compile("|".join(f"(?P<{kind}>{pattern})" for kind, pattern in _TOKENS.items()), re.IGNORECASE | re.ASCII)


def is_plain(condition: str) -> bool:
    """Whether a condition is safe to run when it comes with a saved model. It is neither run nor parsed here.

    Spark SQL can call Java and read any table. A plain condition only compares the row's own columns and constants. It
    has no subquery, comment, escape or variable, and calls only a few simple functions.
    """
    if "${" in condition:  # Spark puts the environment's variables even into quoted text.
        return False
    tokens = list(_TOKEN.finditer(condition))
    if sum(len(token[0]) for token in tokens) != len(condition):
        return False
    outside_quotes = "".join("?" if token.lastgroup == "v" else token[0] for token in tokens)
    kinds = "".join(token.lastgroup or "" for token in tokens).replace("s", "").replace("w", "v")
    has_comment = re.search(r"--|/\*|\*/", outside_quotes)
    # A value or a closing bracket that no operator follows starts a call or a clause. So does a name like schema.lower.
    has_call = re.search(r"x|[vr][vfl]", kinds) or re.search(r"\.\s*(?:\w+\s*)?\(", outside_quotes)
    return not (has_comment or has_call)


_INTEGER, _NUMBER = "^[+-]?[0-9]{1,18}$", f"^{NUMBER}$"
_CODE = "^(0[0-9]+|[0-9]{19,})$"
_UNSORTED_DATE = (
    r"^([0-9]{1,2}[/.-][0-9]{1,2}[/.-]|[0-9]{1,2}[ -][A-Za-z]{3,9},?[ -]|[A-Za-z]{3,9} [0-9]{1,2},? )[0-9]{4}"
)
_TRUE, _FALSE = ("true", "t", "yes", "y", "1", "1.0"), ("false", "f", "no", "n", "0", "0.0")
_MALFORMED = "_convprob_malformed"

Types = dict[str, tuple[pa.Field, pa.DataType]]
"""The columns that are converted before a condition sees them: by alias, each one's field and its new type."""


@dataclass(frozen=True)
class Condition:
    names: NestedNames
    flag: str
    """The flag that gave the condition, for messages."""
    types: Types

    @classmethod
    def of(cls, table: Table, text: str, flag: str = "--where") -> "Condition":
        """Prepare a condition. If its columns came from a CSV file, this scans them to detect their types."""
        names = NestedNames.of(table.schema, text, flag)
        return cls(names, flag, _column_types(names.added_to(table), names.sql, flag))

    def met(self, table: Table) -> Table:
        """Return the rows that meet the condition, and any malformed lines, which must still be counted."""
        return self._filter(table, self.names.sql, BAD_LINE if BAD_LINE in table.schema.names else None)

    def unmet(self, table: Table) -> Table:
        """Return the rows that ``met`` leaves out, without the column for malformed lines."""
        rows = self._filter(table, f"NOT coalesce(({self.names.sql}\n), false)", None)
        if BAD_LINE not in table.schema.names:
            return rows
        own = {name: name for name in table.schema.names if name != BAD_LINE}
        return rows.select(own | {_MALFORMED: BAD_LINE}).where(f"{_MALFORMED} IS NULL").select(own)

    def _filter(self, table: Table, text: str, or_not_null: str | None) -> Table:
        try:
            rows = _filter_as(self.types, self.names.added_to(table), text, or_not_null)
        except NeedsSparkError as error:
            raise NeedsSparkError(error.cause.replace("--where", self.flag, 1)) from error
        except InputError as error:
            error.args = (re.sub("^--where", self.flag, str(error)),)
            raise
        return rows.select({name: name for name in table.schema.names}) if self.names.columns else rows


def apply_where(table: Table, condition: str) -> Table:
    return Condition.of(table, condition).met(table)


def _filter_as(types: Types, table: Table, condition: str, or_not_null: str | None) -> Table:
    if not types:
        return table.where(condition, or_not_null)
    # The condition sees those columns in their new types, under their own names. Afterwards they are as they were.
    names, aliases = table.schema.names, {field.name: alias for alias, (field, _) in types.items()}
    inputs, convert = {alias: name for name, alias in aliases.items()}, partial(_convert, types)
    added = convert(empty_batch(table.select(inputs).schema)).schema
    swapped = {name: aliases.get(name, name) for name in names} | inputs
    table = table.with_columns(inputs, convert, added).select(swapped).where(condition, or_not_null)
    return table.select({name: aliases.get(name, name) for name in names})


def _column_types(table: Table, condition: str, flag: str) -> Types:
    """Find the CSV columns in the condition that hold only numbers, and the flags that it takes for true or false.

    Left as text, ``price > 10`` would fail on 10.5, or without ANSI mode would take it for 10.
    """
    named = {
        f"_convprob_number_{j}": field
        for j, field in enumerate(table.schema)
        if re.search(rf"(?<!\w){re.escape(field.name)}(?!\w)", condition, re.IGNORECASE)
    }
    flags = {alias for alias, field in named.items() if not table.is_stream and _is_used_as_flag(field, condition)}
    fields = {alias: field for alias, field in named.items() if note(field, UNTYPED) or alias in flags}
    if not fields:
        return {}
    for field in fields.values():
        check_notation(field)
    inputs = {alias: field.name for alias, field in fields.items()}
    inputs |= {BAD_LINE: BAD_LINE} if BAD_LINE in table.schema.names else {}
    counts, types = table.select(inputs).sum(partial(_count_kinds, fields)) or {}, {}
    for alias, field in fields.items():
        present, numbers, integers, truths, dates = counts.get(alias, (0, 0, 0, 0, 0))
        if dates > present / 2 and _is_compared_by_order(field, condition):
            raise InputError(
                f"{flag} would compare the dates in column {quote(field.name)} as text, and they do not start with the "
                f"year. Write to_timestamp(`{field.name}`, 'M/d/yyyy H:mm') with their pattern, which needs Spark, or "
                "export them as ISO 8601."
            )
        if alias in flags and truths == present:
            types[alias] = field, pa.bool_()
        elif note(field, UNTYPED) and numbers == present > 0:
            types[alias] = field, pa.int64() if integers == present else pa.float64()
    return types


def _is_used_as_flag(field: pa.Field, condition: str) -> bool:
    """Whether the condition uses a column of text or numbers as a boolean, as in ``paid AND NOT test``."""
    before = r"(?:^|\b(?:and|or|not)\b)[\s(]*"
    after = r"[\s)]*(?:$|(?:and|or)\b)|\s*(?:[=!<>]+|is\s+not|is)\s*(?:true|false)\b"
    unquoted = re.sub(r"\bbetween\b.*?\band\b", "=", re.sub(r"'[^']*'", "''", condition), flags=re.IGNORECASE)
    is_used = re.search(rf"{before}`?(?<!\w){re.escape(field.name)}(?!\w)`?(?:{after})", unquoted, re.IGNORECASE)
    return bool(is_used) and (field.type == pa.string() or is_number(field.type))


def _is_compared_by_order(field: pa.Field, condition: str) -> bool:
    name, order = rf"`?(?<!\w){re.escape(field.name)}(?!\w)`?", r"(?<![<>=])[<>]=?(?![>=])"
    pattern = rf"{name}\s*(?:{order}|(?:not\s+)?between\b)|{order}\s*{name}"
    return bool(re.search(pattern, re.sub(r"'[^']*'", "''", condition), re.IGNORECASE))


def _plain(values: pa.Array, field: pa.Field) -> pa.Array:
    return trimmed(plain_numbers(as_text(values), field))


def _count_kinds(fields: dict[str, pa.Field], batch: pa.RecordBatch) -> dict[str, Integers]:
    """Count each column's distinct values, and those that are numbers, integers, flags and unsortable dates."""
    whole = batch.filter(batch[BAD_LINE].is_null()) if BAD_LINE in batch.schema.names else batch
    counts = {}
    for alias, field in fields.items():
        text = _plain(pc.unique(whole[alias]).drop_null(), field)
        text = pc.filter(text, ~is_one_of(text, MISSING_NUMBERS))
        numbers, truths = matching(text, _NUMBER) & ~matching(text, _CODE), is_one_of(text, _TRUE + _FALSE)
        kinds = numbers, matching(text, _INTEGER), truths, matching(text, _UNSORTED_DATE)
        counts[alias] = np.array([len(text), *map(np.count_nonzero, kinds)])
    return counts


def _convert(types: Types, batch: pa.RecordBatch) -> pa.RecordBatch:
    arrays = {}
    for alias, (field, kind) in types.items():
        text = _plain(batch[alias], field)
        if kind == pa.bool_():
            arrays[alias] = pa.array(is_one_of(text, _TRUE), mask=~is_one_of(text, _TRUE + _FALSE))
        else:
            readable = matching(text, _INTEGER if kind == pa.int64() else _NUMBER)
            arrays[alias] = pc.ascii_ltrim(only_where(readable, text), "+").cast(kind)
    return pa.RecordBatch.from_pydict(arrays)
