"""The sums of ``nowcast.sums`` for each group, on their way from the clicks to the group's row of the result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from convprob_spark.events.columns.hashing import HASH, hash_rows
from convprob_spark.nowcast.forecast import Groups
from convprob_spark.nowcast.grouping import number_groups
from convprob_spark.nowcast.money_sums import Money

PERIOD = pa.field("period", pa.int32())
"""The last key of a group's sums: see ``Rewinds.period``."""
SUMS_FIELDS = [
    pa.field(HASH, pa.int64()),
    pa.field("places", pa.list_(pa.int32())),
    pa.field("values", pa.list_(pa.float64())),
]
"""They follow the keys. A group's sums travel as the places and values of those that are not 0."""

_BATCH_GROUPS = 10_000


@dataclass(frozen=True)
class GroupSums:
    keys: list[pa.Array]
    sums: sparse.csr_matrix
    """A row for each entry of the keys."""

    @classmethod
    def merge(cls, parts: Sequence["GroupSums"]) -> "GroupSums":
        """Add the parts up, so that there is one row for each group."""
        keys = [pa.concat_arrays(list(arrays)) for arrays in zip(*(part.keys for part in parts), strict=True)]
        sums = sparse.vstack([part.sums for part in parts], format="csr")
        rows = sums.shape[0]
        group, first = number_groups(keys, rows)
        adding = sparse.csr_matrix((np.ones(rows), (group, np.arange(rows))), (len(first), rows))
        return cls([key.take(first) for key in keys], adding @ sums)

    @classmethod
    def from_batch(cls, batch: pa.RecordBatch, width: int) -> "GroupSums":
        starts = np.append(0, np.cumsum(np.asarray(pc.list_value_length(batch["places"]))))
        entries = np.array(batch["values"].flatten()), np.array(batch["places"].flatten()), starts
        return cls(batch.columns[: -len(SUMS_FIELDS)], sparse.csr_matrix(entries, (batch.num_rows, width)))

    def by_group(self, series_keys: Sequence[int], with_money: bool) -> tuple[list[pa.Array], Groups]:
        """Each group's keys without the period, and its rows. ``series_keys`` are positions among the keys."""
        group, first = number_groups(self.keys[:-1], self.sums.shape[0])
        keys = [key.take(first) for key in self.keys[:-1]]
        series, cut = (
            number_groups([keys[j] for j in series_keys], len(first))[0],
            self.sums.shape[1] - with_money * Money.WIDTH,
        )
        return keys, Groups(self.sums[:, :cut], group, series, self.sums[:, cut:])

    def to_batches(self, schema: pa.Schema, series_keys: Sequence[int]) -> Iterator[pa.RecordBatch]:
        """The rows of a series have the same hash. One without sums is left out: its clicks came after the as-of."""
        present = np.flatnonzero(np.diff(self.sums.indptr))
        for start in range(0, len(present), _BATCH_GROUPS):
            rows = present[start : start + _BATCH_GROUPS]
            keys, sums = [key.take(rows) for key in self.keys], self.sums[rows]
            lists = (
                pa.ListArray.from_arrays(sums.indptr.astype(np.int32), entries)
                for entries in (sums.indices.astype(np.int32), sums.data)
            )
            hashes = hash_rows([keys[j] for j in series_keys], len(rows))
            yield pa.RecordBatch.from_arrays([*keys, pa.array(hashes), *lists], schema=schema)
