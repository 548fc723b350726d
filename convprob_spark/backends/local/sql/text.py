"""Functions of text. A few characters mean something else to Java, so a row that has one is left to Spark."""

import re
from functools import cache

from sqlglot import exp

from convprob_spark.backends.local.sql.casts import filled

LEFT_TO_SPARK = "text that only Spark can compare"
"""The message with which DuckDB stops at such a character."""

_LOWER = "İΣ"
"""Java lowers one to two characters, and the other according to its place in the word."""
_LINE_ENDS = "\n\x0b\r\x85\u2028\u2029"
_FOLDED_TO_ASCII = "ſ\u212a"
_ESCAPE = r"\\[dDsSwWtnr]|\\[!-/:-@\[-`{-~]"
_REPEAT = r"(?:[*+?]|\{[0-9]{1,3}(?:,[0-9]{0,3})?\})\??"
_ATOM = rf"(?:{_ESCAPE}|\[\^?(?:{_ESCAPE}|[^\[\]\\&])+\]|[^\\\[\]{{}}(*+?|^$])"
_PATTERN = re.compile(rf"(\(\?i\))?(?:{_ATOM}(?:{_REPEAT})?|\((?:\?:)?|[|^$])*")
"""The regular expressions that Java and RE2 read alike."""


def _without(characters: str, text: exp.Expression) -> exp.Expression:
    form, cause = exp.Literal.string(f"[{characters}]"), exp.Literal.string(LEFT_TO_SPARK)
    return filled("IF(regexp_matches($x, $form), error($cause), $x)", x=text, form=form, cause=cause)


def lower(text: exp.Expression) -> exp.Expression:
    return exp.Lower(this=_without(_LOWER, text))


def upper(text: exp.Expression) -> exp.Expression:
    return exp.Upper(this=_without(_longer_in_upper_case(), text))


@cache
def _longer_in_upper_case() -> str:
    return "".join(letter for letter in map(chr, range(0x10000)) if len(letter.upper()) > 1)


def like(node: exp.Like | exp.ILike) -> exp.Expression | None:
    if not node.expression.is_string or "\\" in node.expression.name:  # A backslash escapes only in Spark.
        return None
    if isinstance(node, exp.Like):
        return node
    return exp.Like(**{**node.args, "this": lower(node.this), "expression": lower(node.expression)})


def rlike(node: exp.RegexpLike) -> exp.Expression | None:
    pattern = node.expression.name
    if not node.expression.is_string or not (match := _PATTERN.fullmatch(pattern)):
        return None
    if match[1] and not pattern.isascii():  # Java ignores the case of ASCII letters alone.
        return None
    unusual = _LINE_ENDS * bool(re.search(r"[.$]|\\[sS]", pattern)) + _FOLDED_TO_ASCII * bool(match[1])
    text = _without(unusual, node.this) if unusual else node.this
    return filled("regexp_matches($x, $pattern)", x=text, pattern=node.expression)
