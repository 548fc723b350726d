"""Which parts of Spark SQL mean the same in DuckDB, and the casts that make Spark's conversions explicit."""

import re
from collections.abc import Callable

from sqlglot import exp, parse_one

TypeOf = Callable[[exp.Expression], str]
"""Gives the DuckDB type of an expression."""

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


class UnsupportedError(Exception):
    """Its message is the part of the condition that only Spark can compute."""


def translate(node: exp.Expression, type_of: TypeOf) -> exp.Expression:
    """Translate an expression for DuckDB. Operands are translated first, so that DuckDB can report their types."""
    if isinstance(node, _LEAVES):
        return node
    unsupported = UnsupportedError(node.sql_name() if isinstance(node, exp.Func) else node.key.upper())
    known: tuple[type, ...] = (*_COMPARISONS, *_ANY_TYPE, *(kind for group in _OPERAND_KINDS for kind in group))
    if not isinstance(node, (*known, exp.Cast, exp.TsOrDsToDate, exp.TsOrDsToTimestamp, exp.Coalesce, exp.Substring)):
        raise unsupported
    for child in list(node.iter_expressions()):
        child.replace(translate(child, type_of))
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
    template = parse_one(_FROM_TEXT[target], "duckdb")
    return exp.Paren(this=exp.replace_placeholders(template, x=exp.Paren(this=value.copy())))
