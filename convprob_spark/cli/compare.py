"""``--compare "NAME=VALUE ..."``: the fit's flags, with some of them changed."""

import difflib
import shlex
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from convprob_spark.cli.options import FitFlags, LogFlags
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.options.table import FIT_NAMES, FIT_OPTIONS, READING_NAMES, Option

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
    known = [name for name in FIT_OPTIONS if name in (*FIT_NAMES, *READING_NAMES)]
    changes: dict[str, Any] = {}
    for written, value in _assignments(text):
        name = written.removeprefix("--").replace("-", "_")
        if name not in known:
            nearest = difflib.get_close_matches(written, [each.replace("_", "-") for each in known], n=3)
            hint = f"The nearest: {listing(nearest)}." if nearest else "Name a flag of fit, like half-life."
            raise InputError(f"{quote(written)} is not an option of the fit. {hint}")
        if name in changes:
            raise InputError(f"{quote(written)} is given twice. Give each value a --compare of its own.")
        changes[name] = _flag_value(FIT_OPTIONS[name], value)
    return changes


def _flag_value(option: Option, text: str) -> Any:
    """Read a value as the type of its flag. An empty one stands for the flag's default."""
    if not text:
        return option.call_default
    flag_type = option.kind.flag_type
    try:
        return [text] if flag_type == list[str] else flag_type(text)
    except ValueError:
        wanted = "a whole number" if flag_type is int else "a number"
        raise InputError(f"{option.flag} is {quote(text)}. Give {wanted}.") from None


def _assignments(text: str) -> list[tuple[str, str]]:
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"{error}. {_FORM}") from error
    if not words or not all("=" in word for word in words):
        raise InputError(f"{_FORM} Put a value that holds a space in quotes.")
    return [(name, value) for name, _, value in (word.partition("=") for word in words)]
