"""64-bit hashes of values, by which rows are brought together in a shuffle. They are the same in every process."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from convprob_spark import kernels
from convprob_spark.arrays import Integers
from convprob_spark.events.columns.text import as_text, text_bytes

HASH = "hash"
"""The column by which a table is shuffled."""


def hash_rows(columns: Sequence[pa.Array], rows: int) -> Integers:
    """Rows with equal values in all the columns have equal hashes. A null hashes as empty text does."""
    keys = np.zeros(rows, np.uint64)
    for column in columns:
        offsets, content = text_bytes(as_text(column).fill_null(""))
        kernels.mix_text(kernels.plain(offsets), kernels.plain(content), keys)
    return keys.view(np.int64)


def hash_values(columns: Sequence[pa.Array], rows: int) -> Integers:
    """As ``hash_rows``, for columns that may be nested. Those are slow."""
    flat = (pa.array(map(repr, c.to_pylist()), pa.string()) if pa.types.is_nested(c.type) else c for c in columns)
    return hash_rows(list(flat), rows)
