"""Translate a parsed condition, from its operands up."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from sqlglot import exp

from convprob_spark.backends.local.sql import text
from convprob_spark.backends.local.sql.casts import EXACT, NUMBERS, cast, filled, kind_of

_COMPARISONS = (exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE, exp.NullSafeEQ, exp.NullSafeNEQ)
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod)
_CASTS = (exp.Cast, exp.TsOrDsToDate, exp.TsOrDsToTimestamp)
_LEAVES = (exp.Column, exp.Identifier, exp.Literal, exp.Boolean, exp.Null, exp.DataType)
_FUNCTIONS: dict[tuple[type[exp.Expression], ...], set[str]] = {
    (exp.And, exp.Or, exp.Not): {"boolean"},
    (exp.Neg, exp.Abs, exp.IsNan): NUMBERS,
    (exp.Lower, exp.Upper, exp.Length, exp.Trim, exp.StartsWith, exp.EndsWith, exp.Contains): {"text"},
    (exp.Like, exp.ILike, exp.RegexpLike): {"text"},
    (exp.Year, exp.Month, exp.Day, exp.Hour): {"date", "timestamp"},
}
_OPERAND_KINDS = {function: kinds for group, kinds in _FUNCTIONS.items() for function in group}
_OTHERS = (exp.Paren, exp.Dot, exp.Is, exp.In, exp.Between, exp.Coalesce, exp.Substring)
_KNOWN = (*_COMPARISONS, *_ARITHMETIC, *_CASTS, *_OPERAND_KINDS, *_OTHERS)
_TARGETS = {
    **dict.fromkeys(("INT", "BIGINT"), "integer"),
    **dict.fromkeys(("TIMESTAMP", "TIMESTAMPTZ", "TIMESTAMPLTZ", "TIMESTAMPNTZ"), "timestamp"),
    "DOUBLE": "double",
    "TEXT": "text",
    "DATE": "date",
}
_WHOLE_DAYS = "(YEAR|MONTH|WEEK|DAY)S?"
_CANONICAL = {"integer": "0|-?[1-9][0-9]*", "date": "[0-9]{4}-[0-9]{2}-[0-9]{2}"}
"""In a list, Spark may compare these as text. That gives the same answer if they are written as Spark writes them."""
_LONGEST_LIST = 10
"""Spark makes a longer list into a set, which tells -0.0 from 0.0."""


class UnsupportedError(Exception):
    """Its message is the part of the condition that only Spark can compute."""


class _Operand(NamedTuple):
    value: exp.Expression
    kind: str


@dataclass(frozen=True)
class Translator:
    type_of: Callable[[exp.Expression], str]
    """DuckDB's name for the type of a translated expression."""
    takes_offsets: bool
    """False if the condition has a time without a zone. DuckDB sees those and instants as one type."""

    def translate(self, node: exp.Expression) -> exp.Expression:
        if isinstance(node, _LEAVES) or _is_plain_interval(node):
            return node
        translated = None
        if type(node) in _KNOWN:
            for child in list(node.iter_expressions()):
                child.replace(self.translate(child))
            translated = node if isinstance(node, exp.Paren | exp.Dot) else self._of_operands(node)
        if translated is None:
            raise UnsupportedError(node.sql_name() if isinstance(node, exp.Func) else node.key.upper())
        return translated

    def _operand(self, value: exp.Expression) -> _Operand:
        if isinstance(value.unnest(), exp.Null):
            return _Operand(value, "null")
        is_boolean = isinstance(value.unnest(), exp.Predicate | exp.Connector | exp.Not)
        return _Operand(value, "boolean" if is_boolean else kind_of(self.type_of(value)))

    def _of_operands(self, node: exp.Expression) -> exp.Expression | None:
        operands = [self._operand(child) for child in node.iter_expressions() if not isinstance(child, exp.DataType)]
        kinds = {operand.kind for operand in operands} - {"null"}
        if isinstance(node, _COMPARISONS):
            return self._comparison(type(node), self._operand(node.this), self._operand(node.expression))
        if isinstance(node, exp.Between):
            value, low, high = (self._operand(node.args[name]) for name in ("this", "low", "high"))
            ends = self._comparison(exp.GTE, value, low), self._comparison(exp.LTE, value, high)
            is_plain = not node.args.get("symmetric") and ends[0] is not None and ends[1] is not None
            return exp.Paren(this=exp.And(this=ends[0], expression=ends[1])) if is_plain else None
        if isinstance(node, exp.In):
            return self._membership(node, operands, kinds)
        if isinstance(node, _ARITHMETIC):
            return self._arithmetic(node, self._operand(node.this), self._operand(node.expression))
        if isinstance(node, _CASTS):
            return self._cast(node, operands[0]) if len(operands) == 1 else None  # A second operand is a format.
        if isinstance(node, exp.Coalesce):
            values = self._alike(operands) if len(kinds) == 1 or kinds <= NUMBERS - {"float"} else None
            return None if values is None else exp.Coalesce(this=values[0], expressions=values[1:])
        if isinstance(node, exp.Substring):
            are_positive = all(value.is_int and int(value.to_py()) > 0 for value, _ in operands[1:])
            return node if operands[0].kind == "text" and are_positive else None
        if isinstance(node, exp.Is):
            return node if isinstance(node.expression, exp.Null) or kinds == {"boolean"} else None
        return _function(node) if kinds <= _OPERAND_KINDS[type(node)] else None

    def _alike(self, operands: list[_Operand]) -> list[exp.Expression] | None:
        """Convert the operands to the type in which Spark compares them. Text takes the type of the others."""
        kinds = {operand.kind for operand in operands} - {"null"}
        others = kinds - {"text"}
        if "float" in kinds and any(k == "text" or (k == "integer" and not _is_small(v)) for v, k in operands):
            return None  # Whether these become floats or doubles depends on ANSI mode.
        if not others or kinds <= EXACT:
            return [operand.value.copy() for operand in operands]
        if others <= NUMBERS and others != {"integer"}:
            target = "float" if kinds == {"float"} else "double"
        elif others in ({"integer"}, {"boolean"}, {"date"}, {"timestamp"}, {"date", "timestamp"}):
            target = max(others)
        else:
            return None
        values = [
            value if kind == "null" else cast(value, kind, target, self.takes_offsets) for value, kind in operands
        ]
        converted = [value.copy() for value in values if value is not None]
        return converted if len(converted) == len(values) else None

    def _comparison(self, kind: type[exp.Expression], left: _Operand, right: _Operand) -> exp.Expression | None:
        values = self._alike([left, right])
        return None if values is None else exp.Paren(this=kind(this=values[0], expression=values[1]))

    def _membership(self, node: exp.In, operands: list[_Operand], kinds: set[str]) -> exp.Expression | None:
        if not node.expressions or ("float" in kinds and len(kinds) > 1):
            return None
        if "text" in kinds and len(kinds) > 1:
            form, texts = _CANONICAL.get(operands[0].kind), [value for value, kind in operands if kind == "text"]
            if len(kinds) > 2 or not all(form and each.is_string and re.fullmatch(form, each.name) for each in texts):
                return None
        if kinds & {"float", "double"} and len(node.expressions) > _LONGEST_LIST:
            return None
        values = self._alike(operands)
        return None if values is None else exp.In(this=values[0], expressions=values[1:])

    def _arithmetic(self, node: exp.Expression, left: _Operand, right: _Operand) -> exp.Expression | None:
        kinds = {left.kind, right.kind}
        if isinstance(node, exp.Add | exp.Sub) and left.kind in ("date", "timestamp") and right.kind == "interval":
            if not isinstance(interval := right.value.unnest(), exp.Interval):
                return None
            is_date = left.kind == "date" and re.fullmatch(_WHOLE_DAYS, interval.text("unit").upper())
            return filled("CAST($x AS DATE)", x=node) if is_date else node
        # Spark computes with floats in their own precision, and rounds a quotient of decimals to a scale of its own.
        is_rounded = isinstance(node, exp.Div) and "decimal" in kinds and "double" not in kinds
        if not kinds <= NUMBERS - {"float"} or is_rounded or (values := self._alike([left, right])) is None:
            return None
        if isinstance(node, exp.Div | exp.Mod):
            return filled(f"$x {'/' if isinstance(node, exp.Div) else '%'} NULLIF($y, 0)", x=values[0], y=values[1])
        result = type(node)(this=values[0], expression=values[1])
        return None if self.type_of(result).startswith("DECIMAL(38") else result  # Spark may round that.

    def _cast(self, node: exp.Expression, operand: _Operand) -> exp.Expression | None:
        named = "DATE" if isinstance(node, exp.TsOrDsToDate) else "TIMESTAMP"
        name = node.to.this.value if isinstance(node, exp.Cast) else named
        value = cast(*operand, _TARGETS[name], self.takes_offsets) if name in _TARGETS else None
        if value is None:
            return None
        return filled(f"CAST($x AS {name})" if _TARGETS[name] == "integer" else "$x", x=value)


def _is_plain_interval(node: exp.Expression) -> bool:
    return (
        isinstance(node, exp.Interval)
        and isinstance(node.this, exp.Literal)
        and bool(re.fullmatch("-?[0-9]+", node.this.name))
        and bool(re.fullmatch(f"{_WHOLE_DAYS}|(HOUR|MINUTE|SECOND)S?", node.text("unit").upper()))
    )


def _is_small(value: exp.Expression) -> bool:
    """Whether this is a constant that a float holds exactly."""
    return value.is_int and abs(int(value.to_py())) <= 2**24


def _function(node: exp.Expression) -> exp.Expression | None:
    if isinstance(node, exp.Like | exp.ILike):
        return text.like(node)
    if isinstance(node, exp.RegexpLike):
        return text.rlike(node)
    if isinstance(node, exp.Lower | exp.Upper):
        return (text.lower if isinstance(node, exp.Lower) else text.upper)(node.this)
    if isinstance(node, exp.IsNan):
        return filled("coalesce(isnan(CAST($x AS DOUBLE)), false)", x=node.this)
    if isinstance(node, exp.Trim) and not node.expression:  # DuckDB would trim every kind of space.
        node.set("expression", exp.Literal.string(" "))
    return node
