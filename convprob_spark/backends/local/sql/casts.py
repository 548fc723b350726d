"""The kinds of value in a condition, and Spark's conversions between them, made explicit."""

import re

import sqlglot
from sqlglot import exp

_KINDS = {
    "integer": "(TINY|SMALL|BIG|HUGE)INT|INTEGER",
    "decimal": "DECIMAL.*",
    "float": "FLOAT",
    "double": "DOUBLE",
    "text": "VARCHAR",
    "boolean": "BOOLEAN",
    "date": "DATE",
    "timestamp": "TIMESTAMP.*",
    "interval": "INTERVAL",
}
EXACT = {"integer", "decimal"}
NUMBERS = {*EXACT, "float", "double"}

_DATE = "[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}"
_CLOCK = r"[ T]([01]?[0-9]|2[0-3]):[0-9]{2}(:[0-9]{2}(\.[0-9]{1,6})?)?"
_WALL_CLOCK = f"{_DATE}({_CLOCK})?"
_ZONED = rf"{_DATE}[ T]([01][0-9]|2[0-3]):[0-9]{{2}}:[0-9]{{2}}(\.[0-9]{{1,6}})? ?(Z|UTC|[+-][0-9]{{2}}(:?[0-9]{{2}})?)"
_INSTANT = r"regexp_replace(regexp_replace($x, ' ?(Z|UTC)$', '+00'), ' ([+-])', '\1')"
_FROM_TEXT = {
    # The text that both engines read alike, and how to read it. DuckDB takes more, such as 10.5 for an integer.
    "integer": ("[+-]?[0-9]+", "CAST($x AS BIGINT)"),
    "double": (r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|NaN|-?Infinity", "CAST($x AS DOUBLE)"),
    "boolean": ("(?i:true|false|t|f|0|1)", "CAST($x AS BOOLEAN)"),
    "date": (f"{_WALL_CLOCK}|{_ZONED}", f"CAST(regexp_replace($x, '({_DATE}).*', '\\1') AS DATE)"),
    "timestamp": (f"{_WALL_CLOCK}|{_ZONED}", f"CAST(CAST({_INSTANT} AS TIMESTAMPTZ) AS TIMESTAMP)"),
    # Spark drops an offset where it makes a time without a zone.
    "wall clock": (_WALL_CLOCK, "CAST($x AS TIMESTAMP)"),
}
_PLAIN = {
    ("integer", "double"): "CAST($x AS DOUBLE)",
    ("float", "double"): "CAST($x AS DOUBLE)",
    ("decimal", "double"): "CAST(CAST($x AS VARCHAR) AS DOUBLE)",  # DuckDB's own cast may miss the nearest double.
    ("integer", "text"): "CAST($x AS VARCHAR)",
    ("date", "text"): "CAST($x AS VARCHAR)",
    ("date", "timestamp"): "CAST($x AS TIMESTAMP)",
    ("timestamp", "date"): "CAST($x AS DATE)",
}


def kind_of(type_name: str) -> str:
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, type_name)), type_name)


def filled(template: str, **values: exp.Expression) -> exp.Expression:
    """Parse DuckDB's SQL, with an expression for each ``$name``."""
    own = {name: exp.Paren(this=value.copy()) for name, value in values.items()}
    return exp.Paren(this=exp.replace_placeholders(sqlglot.parse_one(template, "duckdb"), **own))


def cast(value: exp.Expression, kind: str, target: str, takes_offsets: bool) -> exp.Expression | None:
    """Return None if Spark may convert the value in another way. Text of an unusual form fails when it is met."""
    if kind == target:
        return value
    if kind != "text":
        return filled(_PLAIN[kind, target], x=value) if (kind, target) in _PLAIN else None
    if target not in _FROM_TEXT:
        return None
    form, reading = _FROM_TEXT["wall clock" if target == "timestamp" and not takes_offsets else target]
    if value.is_string:
        return filled(reading, x=value) if re.fullmatch(form, value.name) else None
    checked = filled(
        "IF(NOT regexp_full_match(trim($x, ' '), $form), error(chr(34) || $x || $cause), trim($x, ' '))",
        x=value,
        form=exp.Literal.string(form),
        cause=exp.Literal.string(f'" is not a plain {"number" if target == "double" else target}'),
    )
    return filled(reading, x=checked)
