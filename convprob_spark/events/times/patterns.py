"""``--time-format``: a Spark datetime pattern or a strftime format, as a regular expression with named groups."""

import re
from functools import cache

from convprob_spark.errors import InputError, quote

_STRFTIME = {
    "Y": "yyyy",
    "y": "yy",
    "m": "M",
    "d": "d",
    "b": "MMM",
    "B": "MMMM",
    "j": "D",
    "H": "H",
    "I": "h",
    "M": "mm",
    "S": "ss",
    "f": "SSSSSS",
    "p": "a",
    "z": "XXX",
    "Z": "z",
}
_TWO_DIGITS = {
    "M": "month",
    "L": "month",
    "d": "day",
    "H": "hour",
    "k": "hour_from_1",
    "h": "hour_of_12",
    "K": "hour_of_12",
    "m": "minute",
    "s": "second",
}
_OFFSET = r"[+-][0-9]{1,2}(?::?[0-9]{2}){0,2}"
_ZONE = rf"(?:UTC?|GMT)?{_OFFSET}|[A-Za-z][A-Za-z0-9_/+-]*(?:(?: [A-Za-z]+){{1,2}} Time)?"
_TOKEN = re.compile(r"'(?:[^']|'')*'|([A-Za-z])\1*|.", re.DOTALL)


@cache
def pattern_regex(time_format: str) -> str:
    """Translate a format to a regex for ``times.text.parse_with``. Group names end in a number, as in ``day_3``."""
    tokens = [token[0] for token in _TOKEN.finditer(_spark_pattern(time_format))]
    letters = {token[0] for token in tokens if token[0].isalpha()}
    # Each of these would be read without complaint, and wrongly.
    if ("h" in letters and "a" not in letters) or "y" not in letters or not letters & set("MLD"):
        raise InputError(
            f"--time-format {quote(time_format)} lacks a year (yyyy) or a month (MM), or has a 12-hour "
            "clock (hh) without AM or PM (a). Write it like 'dd/MM/yyyy HH:mm'."
        )
    parts, depth = [], 0
    for number, token in enumerate(tokens):
        depth += (token == "[") - (token == "]")
        if depth < 0 or (part := _token_regex(token, number)) is None:
            raise InputError(
                f"--time-format {quote(time_format)} is not a pattern that can be read: {quote(token)} has no "
                "meaning in it. Write it like 'dd/MM/yyyy HH:mm' or '%d/%m/%Y %H:%M'."
            )
        parts.append(part)
    return f"(?i)^{''.join(parts)}{')?' * depth}$"


def _token_regex(token: str, number: int) -> str | None:
    letter, count = token[0], len(token)
    if token in ("[", "]"):
        return "(?:" if token == "[" else ")?"
    if letter == "'":
        return None if count == 1 else _literal(token[1:-1].replace("''", "'") or "'")
    if not (letter.isascii() and letter.isalpha()):
        return _literal(token)
    if letter in "EG":  # A weekday or an era adds nothing to the date.
        return "[A-Za-z]+"
    field = _field(letter, count)
    return None if field is None else f"(?P<{field[0]}_{number}>{field[1]})"


def _field(letter: str, count: int) -> tuple[str, str] | None:
    """The name of the group that a run of one letter stands for, and what the group matches."""
    if letter == "y":
        return ("year_of_century", "[0-9]{2}") if count == 2 else ("year", "[0-9]{4}")
    if letter in "ML" and count in (3, 4):
        return "month_name", "[A-Za-z]{3,9}"
    if letter in _TWO_DIGITS and count <= 2:
        return _TWO_DIGITS[letter], f"[0-9]{{{count},2}}"
    if letter == "D" and count <= 3:
        return "day_of_year", f"[0-9]{{{count},3}}"
    if letter == "S" and count <= 9:
        return "fraction", f"[0-9]{{1,{count}}}"
    if letter == "a" and count == 1:
        return "half", "[AP]M"
    if letter in "XxZO":
        return "zone", f"Z|(?:GMT)?{_OFFSET}|GMT"
    return ("zone", _ZONE) if letter in "zV" else None


def _literal(text: str) -> str:
    return "".join(char if char.isalnum() else f"\\x{{{ord(char):x}}}" for char in text)


def _spark_pattern(time_format: str) -> str:
    """Translate a strftime format to a Spark datetime pattern. A Spark pattern is returned unchanged."""
    if "%" not in time_format:
        return time_format
    pieces, pattern = re.split("(%.)", time_format), ""
    for index, piece in enumerate(pieces):
        if index % 2 == 0:
            pattern += "'" + piece.replace("'", "''") + "'" if piece else ""
        elif piece[1] not in _STRFTIME:
            raise InputError(f"--time-format: {piece} is not supported. Use only %{', %'.join(_STRFTIME)}.")
        else:
            # One letter takes one digit or two, which is ambiguous where two fields touch.
            touches = (index > 1 and not pieces[index - 1]) or (index + 2 < len(pieces) and not pieces[index + 1])
            pattern += _STRFTIME[piece[1]] * (2 if touches and piece[1] in "mdHI" else 1)
    return pattern
