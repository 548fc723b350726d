"""A check for each kind of value. It returns the value in its saved form, or raises TypeError with the remedy."""

import os
from collections.abc import Callable, Iterable
from datetime import date, timedelta
from numbers import Real
from typing import Any

from convprob_spark.errors import InputError, quote


def to_text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError("Give text")
    return str(value)


def to_level(value: Any) -> str:
    import numpy as np

    if not isinstance(value, str | Real | np.bool_):
        raise TypeError("Give text, a number or a boolean")
    return str(value)


def to_names(value: Any) -> list[str]:
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise TypeError("Give a column's name, or a list of names")
    return list(map(str, names))


def to_text_or_texts(value: Any) -> str | tuple[str, ...]:
    names = to_names(value)
    return names[0] if len(names) == 1 else tuple(names)


def to_pairs(value: Any) -> list[str]:
    try:
        return to_names(value)
    except TypeError:
        raise TypeError('Give each interaction as text, like ["campaign:device"]') from None


def to_key(value: Any) -> str:
    """Several names are saved as one line of CSV, which is how the flag takes them."""
    from convprob_spark.events.keys.columns import join_names

    if isinstance(value, str):
        return str(value)
    if not (names := to_names(value)):
        raise TypeError("Name a column")
    return join_names(names)


def to_number(value: Any) -> float:
    if not isinstance(value, Real):
        raise TypeError("Give a number")
    return float(value)


def to_count(value: Any) -> int:
    if not to_number(value).is_integer():
        raise TypeError("Give a whole number")
    return int(value)


def to_switch(value: Any) -> bool:
    import numpy as np

    if not isinstance(value, bool | np.bool_):
        raise TypeError("Give True or False")
    return bool(value)


def to_duration(value: Any) -> str:
    return f"{value.total_seconds():f}s" if isinstance(value, timedelta) else str(value)


def to_durations(value: Any) -> str:
    """Several durations are saved with commas between them, which is how the flag takes them."""
    return ",".join(map(to_duration, value)) if isinstance(value, list | tuple) else to_duration(value)


def to_share(value: Any) -> float | str:
    """Return a number for one like 0.4 or "40%". Other text is a column's name."""
    if not isinstance(value, Real | str) or isinstance(value, bool):
        raise TypeError("Give a share, like 0.4, or a column's name")
    try:
        return float(value[:-1]) / 100 if isinstance(value, str) and value.endswith("%") else float(value)
    except ValueError:
        return str(value)


def to_moment(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat()
    if not isinstance(value, Real | str):
        raise TypeError("Give a datetime, a date, a number or text")
    return str(value)


def to_path(value: Any) -> Any:
    """Return a path as text, and any other value unchanged."""
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def to_location(value: Any) -> str:
    if not isinstance(path := to_path(value), str):
        raise TypeError("Give a path")
    return path


def checked(name: str, value: Any, convert: Callable[[Any], Any]) -> Any:
    """Convert an option's value, or raise an InputError that names its flag."""
    try:
        return convert(value)
    except TypeError as error:
        raise InputError(f"--{name.replace('_', '-')} is {quote(value)}. {error}.") from error
