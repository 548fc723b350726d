"""``--compare "NAME=VALUE ..."``: the fit's flags, with some of them changed."""

import difflib
import shlex
from dataclasses import MISSING, Field, fields, replace
from typing import TYPE_CHECKING, Any, get_args

from convprob_spark.cli.fit_flags import FitFlags
from convprob_spark.cli.options import LogFlags
from convprob_spark.errors import InputError, listing, quote

if TYPE_CHECKING:
    from convprob_spark.workflows.options import FitOptions

_FORM = 'Write NAME=VALUE, with spaces between several, like "half-life=14d l2=10".'


def rival_options(texts: list[str], flags: FitFlags, reading: LogFlags) -> dict[str, "FitOptions"]:
    """Return the fit's options for each ``--compare``, by its text."""
    rivals = {}
    for text in (text.strip() for text in texts):
        try:
            changes = _changes(text)
            fit = {name: value for name, value in changes.items() if hasattr(flags, name)}
            others = {name: value for name, value in changes.items() if name not in fit}
            rivals[text] = replace(flags, **fit).options(replace(reading, **others))
        except InputError as error:
            raise InputError(f"--compare {quote(text)}: {error}") from error
    return rivals


def _changes(text: str) -> dict[str, Any]:
    from convprob_spark.workflows.options import OPTIONS

    known = {field.name: field for group in (FitFlags, LogFlags) for field in fields(group) if field.name in OPTIONS}
    changes: dict[str, Any] = {}
    for written, value in _assignments(text):
        name = written.removeprefix("--").replace("-", "_")
        if name not in known:
            nearest = difflib.get_close_matches(written, [each.replace("_", "-") for each in known], n=3)
            hint = f"The nearest: {listing(nearest)}." if nearest else "Name a flag of fit, like half-life."
            raise InputError(f"{quote(written)} is not an option of the fit. {hint}")
        if name in changes:
            raise InputError(f"{quote(written)} is given twice. Give each value a --compare of its own.")
        changes[name] = _flag_value(known[name], value)
    return changes


def _flag_value(field: "Field[Any]", text: str) -> Any:
    """Read a value as the type of its flag. An empty one stands for the flag's default."""
    if not text:
        return None if field.default is MISSING else field.default
    declared = get_args(field.type)[0]
    kinds = declared, *get_args(declared)
    if list[str] in kinds:
        return [text]
    for kind, wanted in (int, "a whole number"), (float, "a number"):
        if kind in kinds:
            try:
                return kind(text)
            except ValueError:
                raise InputError(f"--{field.name.replace('_', '-')} is {quote(text)}. Give {wanted}.") from None
    return text


def _assignments(text: str) -> list[tuple[str, str]]:
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"{error}. {_FORM}") from error
    if not words or not all("=" in word for word in words):
        raise InputError(f"{_FORM} Put a value that holds a space in quotes.")
    return [(name, value) for name, _, value in (word.partition("=") for word in words)]
