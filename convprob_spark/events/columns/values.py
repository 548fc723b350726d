"""How one raw value becomes a number or a level. Fitting and scoring both come through here."""

import math
import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats, Integers, Mask

Level = str | None
"""None is the missing level."""

MISSING_NUMBERS = (
    *("", "null", "nan", "nat", "na", "<na>", "n/a", "#n/a", "none", "\\n", "-", "--", "–", "—"),
    *("(not set)", "(no value)", "(none)", "(null)", "(blank)", "(empty)", "undefined", "nil"),
)
"""Lower-case spellings of a missing number or time."""
# Fewer for levels: NA is a country, and "none" is a fine name for a campaign type.
MISSING_LEVELS = ("", "null", "nan", "\\n")
_BOOLEANS = {"true": 1.0, "false": 0.0}
_WHOLE = re.compile(r"(-?[0-9]+)\.0+")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]+|,[0-9]{3})")
"""Thousands commas that cannot be decimal ones."""


def level_of(value: object) -> Level:
    """The level that a value names: 3, 3.0 and "3" are one level, and "007" is not 7."""
    if value is None:
        return None
    if isinstance(value, Decimal):
        value = int(value) if value == value.to_integral_value() else float(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = unicodedata.normalize("NFC", str(value).strip().removeprefix("\ufeff"))
    lowered = text.lower()
    if lowered in MISSING_LEVELS:
        return None
    if lowered in _BOOLEANS:
        return lowered
    whole = _WHOLE.fullmatch(text) if "." in text else None
    return whole[1] if whole else text


_cached_level = lru_cache(maxsize=1 << 16, typed=True)(level_of)
"""Cached, because the blocks' dictionaries mostly repeat each other."""


def number_of(text: str) -> float:
    """Parse a number. Return NaN if it is missing, and infinity if the text is not a number."""
    if text.isdigit() and text.isascii():
        return float(text)
    lowered = text.strip().lower()
    if lowered in MISSING_NUMBERS:
        return math.nan
    if "," in lowered and _GROUPED.fullmatch(lowered):
        return float(lowered.replace(",", ""))
    return float(lowered) if _NUMBER.fullmatch(lowered) else _BOOLEANS.get(lowered, math.inf)


def numbers(column: pa.Array) -> Floats:
    """A column as float64, by the rule of ``number_of``."""
    try:
        return pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        encoded = pc.dictionary_encode(column.fill_null(""))
        return np.array([number_of(text) for text in encoded.dictionary.to_pylist()])[np.asarray(encoded.indices)]


@dataclass(frozen=True)
class LevelColumn:
    """A dictionary-encoded categorical column. The dictionary may repeat a level, or hold unused ones."""

    dictionary: pa.Array
    indices: Integers

    @classmethod
    def from_arrow(cls, column: pa.Array) -> "LevelColumn":
        encoded = column if pa.types.is_dictionary(column.type) else pc.dictionary_encode(column)
        dictionary = encoded.dictionary
        indices = np.asarray(encoded.indices.fill_null(len(dictionary)))
        if len(dictionary) > len(indices):  # A file's dictionary can be far larger than one block's.
            return cls.from_arrow(encoded.dictionary_decode())
        if pa.types.is_float32(dictionary.type):  # So that 0.1 is not named 0.10000000149.
            dictionary = dictionary.cast(pa.string()).cast(pa.float64())
        return cls(dictionary, indices.astype(np.min_scalar_type(len(dictionary))))

    def levels(self) -> list[Level]:
        """The level of each index. The last one stands for null."""
        return [*map(_cached_level, self.dictionary.to_pylist()), None]

    def take(self, rows: Mask) -> "LevelColumn":
        return LevelColumn(self.dictionary, self.indices[rows])
