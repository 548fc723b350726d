"""The covariate columns that a user names, and their raw values in one batch.

``--user`` adds three covariates for the user's history. The count and the time are skewed, so they enter a model as
``log(1 + x)``. A missing ``user_has_converted`` counts as false.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.errors import InputError, quote
from convprob_spark.events.columns.values import LevelColumn, numbers
from convprob_spark.kernels import narrow

EARLIER_CLICKS, SECONDS_SINCE, HAS_CONVERTED = "user_earlier_clicks", "user_seconds_since_click", "user_has_converted"
HISTORY = EARLIER_CLICKS, SECONDS_SINCE, HAS_CONVERTED
HISTORY_TERMS = {name: f"log1p({name})" for name in (EARLIER_CLICKS, SECONDS_SINCE)} | {HAS_CONVERTED: HAS_CONVERTED}
"""The name of each history covariate's term in a model."""


def in_model_form(values: Floats) -> Floats:
    """Transform the three rows of ``HISTORY`` for a model. NaN is missing, and infinity is unusable."""
    amounts, flag = values[:2], np.where(np.isnan(values[2]), 0.0, values[2])
    logs = np.where(amounts < 0, np.inf, np.log1p(np.abs(amounts)))
    return np.vstack([logs, np.where((flag == 0) | (flag == 1), flag, np.inf)])


def one_in_model_form(name: str, number: float, written: Any) -> float:
    """``in_model_form`` for one value, without NumPy. An unusable value raises an error that quotes ``written``."""
    if name == HAS_CONVERTED:
        if number in (0, 1) or number != number:
            return float(number == 1)
        raise InputError(f"{quote(name)} is {quote(written)}. Give True or False.")
    if number < 0 or number == math.inf:
        raise InputError(f"{quote(name)} is {quote(written)}. Give a finite number, 0 or more, or None if missing.")
    return math.log1p(number)


VECTOR = "vector"
"""The Arrow column that holds a Spark ML Vector, as the struct (type, size, indices, values)."""


@dataclass(frozen=True)
class Columns:
    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    features: tuple[str, ...] = ()
    """A name for each entry of the features Vector."""
    has_history: bool = False
    """Whether ``numeric`` ends with the three columns of ``HISTORY``."""

    @property
    def numbers(self) -> tuple[str, ...]:
        """The names of the rows of ``RawCovariates.values``."""
        if self.has_history:
            return (*self.without_history().numeric, *HISTORY_TERMS.values(), *self.features)
        return self.numeric + self.features

    def with_history(self) -> "Columns":
        return replace(self, numeric=self.numeric + HISTORY, has_history=True)

    def without_history(self) -> "Columns":
        return replace(self, numeric=self.numeric[: -len(HISTORY)], has_history=False) if self.has_history else self

    @property
    def history_aliases(self) -> tuple[str, ...]:
        return tuple(f"n{j}" for j in range(len(self.without_history().numeric), len(self.numeric)))

    def aliases(self) -> dict[str, str]:
        """Map each Arrow column's alias to the user's column, whose name need not be a valid identifier."""
        numeric = {f"n{j}": name for j, name in enumerate(self.numeric)}
        return numeric | {f"c{j}": name for j, name in enumerate(self.categorical)}


@dataclass(frozen=True)
class RawCovariates:
    values: Floats
    """``(numbers, rows)``: NaN where missing, infinite where unusable."""
    categories: tuple[LevelColumn, ...]

    @classmethod
    def from_arrow(cls, batch: pa.RecordBatch, columns: Columns) -> "RawCovariates":
        by_column = np.empty((len(columns.numbers), batch.num_rows))
        for j in range(len(columns.numeric)):
            by_column[j] = numbers(batch[f"n{j}"])
        if columns.has_history:
            history = slice(len(columns.numeric) - len(HISTORY), len(columns.numeric))
            by_column[history] = in_model_form(by_column[history])
        if columns.features:
            by_column[len(columns.numeric) :] = _vector_entries(batch[VECTOR], len(columns.features)).T
        categories = tuple(LevelColumn.from_arrow(batch[f"c{j}"]) for j in range(len(columns.categorical)))
        return cls(_narrowed(by_column), categories)

    def unusable(self) -> Mask:
        return np.asarray(np.isinf(self.values).any(axis=0))

    def take(self, rows: Mask) -> "RawCovariates":
        return RawCovariates(self.values.compress(rows, axis=1), tuple(column.take(rows) for column in self.categories))


def _narrowed(values: Floats) -> Floats:
    """Convert to float32 if that loses nothing, as for counts and indicators."""
    narrowed = np.empty(values.shape, np.float32)
    return narrowed if narrow(values.ravel(), narrowed.ravel()) else values


def vector_sizes(vectors: pa.StructArray) -> Integers:
    kind, sparse_size, _, values = vectors.flatten()
    return np.asarray(pc.if_else(pc.equal(kind, 0), sparse_size, pc.list_value_length(values)).fill_null(0))


def _vector_entries(vectors: pa.StructArray, size: int) -> Floats:
    """Convert Vectors to dense rows. A null Vector is all missing, and one of the wrong size is unusable."""
    kind, _, indices, values = vectors.flatten()
    sparse = np.asarray(kind.fill_null(1)) == 0
    lengths = np.asarray(pc.list_value_length(values).fill_null(0))
    fits = vector_sizes(vectors) == size
    row = np.repeat(np.arange(len(vectors)), lengths)
    position = np.arange(len(row)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    position[sparse[row]] = np.asarray(indices.filter(pa.array(sparse)).flatten())
    keep = fits[row]

    entries = np.zeros((len(vectors), size))
    entries[row[keep], position[keep]] = np.asarray(values.flatten())[keep]
    entries[~fits] = np.inf
    entries[np.asarray(vectors.is_null())] = np.nan
    return entries
