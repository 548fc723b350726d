"""Single Python objects as numbers and levels, by the rules that ``covariates`` applies to whole columns."""

import math
from datetime import date, datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from convprob_spark.design.values import Level, level_of, number_of
from convprob_spark.errors import InputError, quote


def is_null(value: object) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType")  # pandas is slow to import.


def as_number(value: Any) -> float:
    """NaN where missing, and infinite where unusable."""
    if isinstance(value, str):
        return number_of(value)
    if is_null(value):
        return math.nan
    try:
        return float(value) if isinstance(value, Real | Decimal | np.bool_) else math.inf
    except (OverflowError, ValueError):
        return math.inf


def as_level(value: object, name: str) -> Level:
    if is_null(value):
        return None
    if isinstance(value, bytes | bytearray):
        return level_of(value.hex().upper())
    if isinstance(value, str | int | float | Decimal | Real | np.bool_ | date) and not isinstance(value, datetime):
        return level_of(value)
    raise InputError(
        f"{quote(name)} holds a {type(value).__name__}, which names no level. Give text, a number, a boolean or a date."
    )


def as_entries(vector: Any, name: str) -> list[float] | None:
    """Return the entries of a sequence of numbers or of a ``pyspark.ml`` Vector, or None if it is missing."""
    if is_null(vector) or (isinstance(vector, float) and math.isnan(vector)):
        return None
    entries = vector.toArray() if hasattr(vector, "toArray") else vector
    if not isinstance(entries, list | tuple | np.ndarray):
        raise InputError(f"{quote(name)} holds a {type(vector).__name__}. Give the features as a list of numbers.")
    return [as_number(entry) for entry in entries]
