"""Periods in which the log did not receive its conversions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Mask


@dataclass(frozen=True)
class Outage:
    """The conversions that happened from ``start`` up to ``end`` are missing. Both are in microseconds since 1970."""

    start: int
    end: int
    group: dict[str, str | None] = field(default_factory=dict)
    """The level that a click must have in each of these columns. It is empty for an outage of the whole log."""
    is_declared: bool = True
    """False for one that the fit found by itself."""


def affected(outages: Sequence[Outage], events: pa.RecordBatch) -> Iterator[tuple[Outage, Mask]]:
    """Yield each declared outage, and which of the events are in its group."""
    for outage in outages:
        if outage.is_declared and not outage.group:
            yield outage, np.ones(events.num_rows, bool)
