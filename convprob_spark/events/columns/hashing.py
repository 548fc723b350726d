"""64-bit hashes of rows, for shuffles. Unlike Python's ``hash``, they do not vary between processes."""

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
        if pa.types.is_nested(column.type):  # Slow, and rare.
            column = pa.array(map(repr, column.to_pylist()), pa.string())
        offsets, content = text_bytes(as_text(column).fill_null(""))
        kernels.mix_text(kernels.plain(offsets), kernels.plain(content), keys)
    return keys.view(np.int64)
