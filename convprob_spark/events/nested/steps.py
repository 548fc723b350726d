"""The steps that lead into a nested column. Each gives a value for every row, which is null where there is none."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Integers
from convprob_spark.events.columns.text import as_mask, as_text
from convprob_spark.events.columns.types import to_plain


@dataclass(frozen=True)
class Field:
    index: int

    def take(self, values: pa.Array) -> pa.Array:
        return values.flatten()[self.index]


@dataclass(frozen=True)
class Element:
    index: int

    def take(self, values: pa.Array) -> pa.Array:
        start, end = _bounds(values)
        return values.values.take(pa.array(start + self.index, mask=start + self.index >= end))


@dataclass(frozen=True)
class Entry:
    """The value of each row's first entry with this key."""

    key: str
    key_field: int
    value_field: int

    def take(self, values: pa.Array) -> pa.Array:
        start, end = _bounds(values)
        offset = int(start.min()) if len(start) else 0  # A slice of a batch still has all the batch's entries.
        entries = values.values[offset : int(end.max(initial=offset))].flatten()
        hits = np.flatnonzero(as_mask(pc.equal(as_text(entries[self.key_field]), self.key)))
        first = np.append(hits, len(values.values))[np.searchsorted(hits, start - offset)]
        return entries[self.value_field].take(pa.array(first, mask=first >= end - offset))


@dataclass(frozen=True)
class FirstFilled:
    """The field that is set, in a struct with one field for each type, like ``string_value`` and ``int_value``."""

    fields: tuple[int, ...]
    kind: pa.DataType

    def take(self, values: pa.Array) -> pa.Array:
        fields = values.flatten()
        return pc.coalesce(*(to_plain(fields[j]).cast(self.kind, safe=False) for j in self.fields))


Step = Field | Element | Entry | FirstFilled


def _bounds(lists: pa.Array) -> tuple[Integers, Integers]:
    """Where each list starts and ends in ``lists.values``. A null list is empty."""
    offsets = np.asarray(lists.offsets).astype(np.int64)
    return offsets[:-1], np.where(np.asarray(lists.is_valid()), offsets[1:], offsets[:-1])
