"""A Spark SQL condition, translated for DuckDB and run on Arrow batches.

Only the expressions that DuckDB and Spark compute alike are translated, with casts that make Spark's conversions
explicit. Anything else is left to Spark.
"""

import logging
import re
from collections.abc import Callable

import duckdb
import pyarrow as pa
import sqlglot
from sqlglot import exp

from convprob_spark.backends.table import empty_batch
from convprob_spark.errors import NeedsSparkError, listing, quote, unreadable_data, unusable_condition
from convprob_spark.events.columns.fields import ROW, user_columns
from convprob_spark.events.columns.types import INSTANT, WALL_CLOCK

_SETTINGS: dict[str, str | bool | int | float | list[str]] = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "threads": 1,
}
_SEEN_AS = {INSTANT: WALL_CLOCK, pa.float32(): pa.float64(), pa.null(): pa.string()}
"""Times are compared in UTC, and Spark compares a float with a literal as a double."""


_COMPARISONS = (exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE, exp.NullSafeEQ, exp.NullSafeNEQ, exp.In, exp.Between)
_LEAVES = (exp.Column, exp.Identifier, exp.Literal, exp.Boolean, exp.Null, exp.DataType, exp.Var, exp.Interval)
_ANY_TYPE = (exp.Paren, exp.Dot, exp.Is)
_OPERAND_KINDS: dict[tuple[type[exp.Expression], ...], set[str]] = {
    (exp.And, exp.Or, exp.Not): {"boolean"},
    (exp.Neg, exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.Abs, exp.IsNan): {"integer", "number"},
    (exp.Lower, exp.Upper, exp.Length, exp.Trim, exp.StartsWith, exp.EndsWith, exp.Contains): {"text"},
    (exp.Like, exp.ILike, exp.RegexpLike): {"text"},
    (exp.Year, exp.Month, exp.Day, exp.Hour): {"date", "timestamp"},
}
_KINDS = {
    "integer": "(TINY|SMALL|BIG|HUGE)INT|INTEGER",
    "number": "DOUBLE|FLOAT|DECIMAL.*",
    "text": "VARCHAR",
    "boolean": "BOOLEAN",
    "date": "DATE",
    "timestamp": "TIMESTAMP.*",
    "interval": "INTERVAL",
}
_FROM_TEXT = {
    # DuckDB would round 10.5 to an integer, and pass over a time's offset.
    "integer": r"CAST(IF(regexp_matches($x, '^\s*[+-]?[0-9]+\s*$'), $x, $x || ' (not an integer)') AS BIGINT)",
    "number": "CAST($x AS DOUBLE)",
    "boolean": "CAST($x AS BOOLEAN)",
    "date": "CAST($x AS DATE)",
    "timestamp": "CAST(CAST($x AS TIMESTAMPTZ) AS TIMESTAMP)",
}
_CAST_TARGETS = {
    "integer": ("int", "bigint"),
    "number": ("double",),
    "text": ("text",),
    "date": ("date",),
    "timestamp": ("timestamp", "timestamptz", "timestampntz", "timestampltz"),
}
_SAME_CASTS = {
    ("integer", "number"),
    ("integer", "text"),
    ("date", "text"),
    ("date", "timestamp"),
    ("timestamp", "date"),
}


logging.getLogger("sqlglot").setLevel(logging.ERROR)


class Condition:
    def __init__(self, text: str, schema: pa.Schema) -> None:
        self._text, self._schema = text, schema
        self.columns: list[str] = []
        """The columns that the condition reads. DuckDB sees them as c0, c1 and so on."""
        self._database = duckdb.connect(config=_SETTINGS)
        self._database.execute("SET GLOBAL TimeZone = 'UTC'")
        tree = self._parse().transform(self._resolve)
        try:
            tree = _translate(tree, self._type_of)
            kind, self._sql = self._type_of(tree), tree.sql("duckdb")
        except (_UnsupportedError, duckdb.Error) as error:
            part = f"uses {quote(error)}" if isinstance(error, _UnsupportedError) else "mixes types"
            raise NeedsSparkError(f"--where {part}, which the local engine cannot compute as Spark does") from error
        if kind != "BOOLEAN":
            raise unusable_condition(text, "it is not true or false")

    def holds(self, batch: pa.RecordBatch) -> pa.Array:
        try:
            return self._run(batch, self._sql, lambda rows: pa.table(rows).column(0).combine_chunks())
        except (duckdb.Error, OSError, pa.ArrowException) as error:
            cause = re.sub(r"^[\w ]+ Error: |\s*(when casting|LINE \d).*", "", str(error), flags=re.DOTALL)
            raise unreadable_data(cause.splitlines()[0].rstrip(". ")) from error

    def _parse(self) -> exp.Expression:
        try:
            statements = sqlglot.parse(self._text, "databricks")  # Spark SQL in ANSI mode.
        except (sqlglot.errors.SqlglotError, RecursionError) as error:
            raise unusable_condition(self._text, "its syntax is wrong") from error
        if len(statements) != 1 or not isinstance(statements[0], exp.Condition):
            raise unusable_condition(self._text, "it is not one condition")
        return exp.Paren(this=statements[0])

    def _resolve(self, node: exp.Expression) -> exp.Expression:
        """Replace a column's name with its alias, ignoring case. Further parts of the name are fields of a struct."""
        if not isinstance(node, exp.Column) or node.find_ancestor(exp.Select, exp.Lambda):
            return node
        name, *fields = (part.name for part in node.parts)
        known = [column for column in user_columns(self._schema) if column != ROW]
        matching = [column for column in known if column.lower() == name.lower()]
        if len(matching) != 1:
            problem = "there are several columns named" if matching else "there is no column"
            raise unusable_condition(self._text, f"{problem} {quote(name)}. The log has {listing(known, 25)}")
        if matching[0] not in self.columns:
            self.columns.append(matching[0])
        resolved: exp.Expression = exp.column(f"c{self.columns.index(matching[0])}")
        for field in fields:
            resolved = exp.Dot(this=exp.Paren(this=resolved), expression=exp.to_identifier(field, quoted=True))
        return resolved

    def _type_of(self, node: exp.Expression) -> str:
        return self._run(empty_batch(self._schema), node.sql("duckdb"), lambda rows: str(rows.types[0]))

    def _run(self, batch: pa.RecordBatch, sql: str, fetch: Callable[[duckdb.DuckDBPyRelation], pa.Array]) -> pa.Array:
        arrays = {f"c{j}": batch[name] for j, name in enumerate(self.columns)} or {"c0": pa.nulls(batch.num_rows)}
        rows = pa.table({name: array.cast(_SEEN_AS.get(array.type, array.type)) for name, array in arrays.items()})
        with self._database.cursor() as cursor:  # A cursor serves one thread.
            return fetch(cursor.from_arrow(rows).project(sql))


class _UnsupportedError(Exception):
    """Its message is the part of the condition that only Spark can compute."""


def _translate(node: exp.Expression, type_of: Callable[[exp.Expression], str]) -> exp.Expression:
    """Translate an expression for DuckDB. Operands are translated first, so that DuckDB can report their types."""
    if isinstance(node, _LEAVES):
        return node
    unsupported = _UnsupportedError(node.sql_name() if isinstance(node, exp.Func) else node.key.upper())
    known: tuple[type, ...] = (*_COMPARISONS, *_ANY_TYPE, *(kind for group in _OPERAND_KINDS for kind in group))
    if not isinstance(node, (*known, exp.Cast, exp.TsOrDsToDate, exp.TsOrDsToTimestamp, exp.Coalesce, exp.Substring)):
        raise unsupported
    for child in list(node.iter_expressions()):
        child.replace(_translate(child, type_of))
    if isinstance(node, _ANY_TYPE):
        return node
    operands = [child for child in node.iter_expressions() if not isinstance(child, exp.Null | exp.DataType)]
    kinds = [_kind(type_of(operand)) for operand in operands]
    if (translated := _translate_node(node, operands, kinds)) is None:
        raise unsupported
    return translated


def _kind(type_name: str) -> str:
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, type_name)), type_name)


def _translate_node(node: exp.Expression, operands: list[exp.Expression], kinds: list[str]) -> exp.Expression | None:
    if isinstance(node, _COMPARISONS):
        return _comparison(node, operands, kinds)
    if isinstance(node, exp.Cast):
        target = next((kind for kind, names in _CAST_TARGETS.items() if node.to.this.value.lower() in names), None)
        return None if isinstance(node, exp.TryCast) else _cast(node.this, kinds, target)
    if isinstance(node, exp.TsOrDsToDate | exp.TsOrDsToTimestamp):
        return _cast(node.this, kinds, "date" if isinstance(node, exp.TsOrDsToDate) else "timestamp")
    if isinstance(node, exp.Coalesce):
        return node if len(set(kinds)) == 1 or set(kinds) == {"integer", "number"} else None
    if isinstance(node, exp.Substring):
        are_positive = all(operand.is_int and int(operand.to_py()) > 0 for operand in operands[1:])
        return node if kinds[0] == "text" and are_positive else None
    if isinstance(node, exp.Add | exp.Sub) and kinds in (["timestamp", "interval"], ["date", "interval"]):
        return node
    if not set(kinds) <= next(allowed for group, allowed in _OPERAND_KINDS.items() if isinstance(node, group)):
        return None
    if isinstance(node, exp.Like | exp.ILike | exp.RegexpLike):
        # In LIKE, a backslash escapes only in Spark. RE2 lacks Java's lookaround, back references and possessives.
        only_spark = r"\(\?[=!<>]|\\[1-9hHRGZ]|[*+?}]\+|&&" if isinstance(node, exp.RegexpLike) else r"\\"
        return node if node.expression.is_string and not re.search(only_spark, node.expression.name) else None
    if isinstance(node, exp.Trim) and not node.expression:  # DuckDB would trim every kind of space.
        node.set("expression", exp.Literal.string(" "))
    return node


def _comparison(node: exp.Expression, operands: list[exp.Expression], kinds: list[str]) -> exp.Expression | None:
    """Text that is compared with another type is converted to that type."""
    others = set(kinds) - {"text"}
    target = {"integer number": "number", "date timestamp": "timestamp"}.get(key := " ".join(sorted(others)), key)
    if not others:
        return node
    if target not in _FROM_TEXT:
        return None
    for operand, kind in zip(operands, kinds, strict=True):
        if kind == "text":
            if (cast := _cast(operand, [kind], target)) is None:
                return None
            operand.replace(cast)
    return node


def _cast(value: exp.Expression, kinds: list[str], target: str | None) -> exp.Expression | None:
    if target is None or len(kinds) != 1:  # A second operand is a format.
        return None
    if kinds[0] == target:
        return exp.Paren(this=value.copy())
    if kinds[0] != "text":
        same = (kinds[0], target) in _SAME_CASTS
        return exp.cast(value, _CAST_TARGETS[target][0], dialect="duckdb") if same else None
    if target in ("date", "timestamp") and value.is_string and not re.match(r"[0-9]{4}-[0-9]+-[0-9]", value.name):
        return None  # Spark also reads a year alone, a month, and words like today.
    template = sqlglot.parse_one(_FROM_TEXT[target], "duckdb")
    return exp.Paren(this=exp.replace_placeholders(template, x=exp.Paren(this=value.copy())))
