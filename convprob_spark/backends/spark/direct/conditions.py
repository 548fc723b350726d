"""The conditions that a direct read may apply with the local engine's evaluator.

They compare a column with constants of its own kind, or with a column of its own type. Nothing in them is converted or
can fail, so their meaning does not depend on ANSI mode.
"""

import re
from dataclasses import dataclass
from datetime import datetime

import pyarrow as pa
import sqlglot
from sqlglot import exp

from convprob_spark.backends.local.conditions import Condition
from convprob_spark.errors import ConvprobError
from convprob_spark.events.columns.types import INSTANT, WALL_CLOCK
from convprob_spark.events.where import is_plain

_COMPARISONS = (exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE, exp.NullSafeEQ, exp.Between)
_KINDS = {
    **dict.fromkeys((pa.int8(), pa.int16(), pa.int32(), pa.int64()), "integer"),
    **dict.fromkeys((INSTANT, WALL_CLOCK), "timestamp"),
    pa.float64(): "double",
    pa.string(): "text",
    pa.bool_(): "boolean",
    pa.date32(): "date",
}
_NUMBER = r"-?(?=.{1,16}$)[0-9]+(\.[0-9]+)?"
"""With so few digits, a decimal becomes the same double in both."""
_DATE = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_MOMENTS = {"date": _DATE, "timestamp": _DATE + "( [0-9]{2}:[0-9]{2}(:[0-9]{2})?)?"}


@dataclass(frozen=True)
class Clause:
    """One of the parts that AND joins."""

    text: str
    schema: pa.Schema
    """The columns that the clause reads."""

    def compiled(self) -> Condition:
        return Condition(self.text, self.schema)


def portable_clauses(condition: str, schema: pa.Schema, in_utc: bool) -> list[Clause] | None:
    """Split the condition, or return None unless Spark and the local engine are sure to choose the same rows."""
    if not is_plain(condition) or '"' in condition:  # Double quotes hold text or a name, as the session says.
        return None
    types = {field.name.lower(): field.type for field in schema if field.type in _KINDS}
    types = {name: kind for name, kind in types.items() if in_utc or _KINDS[kind] != "timestamp"}
    try:
        tree = sqlglot.parse_one(condition, "databricks").unnest()
        if not isinstance(tree, exp.Expression) or not _is_portable(tree, types):
            return None
        texts = [part.sql("databricks") for part in (tree.flatten() if isinstance(tree, exp.And) else [tree])]
        read = [Condition(text, schema).columns for text in texts]
    except (sqlglot.errors.SqlglotError, RecursionError, ConvprobError):
        return None  # If it is wrong, Spark says why.
    return [Clause(text, pa.schema(map(schema.field, names))) for text, names in zip(texts, read, strict=True)]


def _is_portable(node: exp.Expression, types: dict[str, pa.DataType]) -> bool:
    operands = list(node.iter_expressions())
    if isinstance(node, exp.And | exp.Or | exp.Not | exp.Paren):
        return all(_is_portable(operand, types) for operand in operands)
    if isinstance(node, exp.Column):
        return _type_of(node, types) == pa.bool_()
    if not isinstance(node, (*_COMPARISONS, exp.In, exp.Like, exp.Is)):
        return False
    own = _type_of(node.this, types)
    if own is None or not (others := [operand for operand in operands if operand is not node.this]):
        return False
    if isinstance(node, exp.Is):
        return isinstance(node.expression, exp.Null)
    if isinstance(node, _COMPARISONS):
        return all(_type_of(other, types) == own or _is_constant(other, _KINDS[own]) for other in others)
    # In a list, Spark may compare timestamps as text, and tell -0.0 from 0.0.
    kinds = ("text",) if isinstance(node, exp.Like) else ("text", "integer", "date")
    return _KINDS[own] in kinds and all(_is_constant(other, _KINDS[own]) for other in others)


def _type_of(node: exp.Expression, types: dict[str, pa.DataType]) -> pa.DataType | None:
    return types.get(node.name.lower()) if isinstance(node, exp.Column) and len(node.parts) == 1 else None


def _is_constant(node: exp.Expression, kind: str) -> bool:
    if kind in ("integer", "double"):
        return bool(re.fullmatch(_NUMBER, node.sql()))
    if kind not in _MOMENTS:
        return node.is_string if kind == "text" else isinstance(node, exp.Boolean)
    if type(node) is exp.Cast and node.to.sql("databricks").lower() in ("date", kind):  # As in DATE '2024-03-01'.
        node, kind = node.this, node.to.sql("databricks").lower()
    try:
        return bool(node.is_string and re.fullmatch(_MOMENTS[kind], node.name) and datetime.fromisoformat(node.name))
    except ValueError:
        return False
