"""Periods in which the log did not receive its conversions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Mask
from convprob_spark.events.columns.values import LevelColumn

ONGOING = 1 << 62
"""The end of an outage that is still going on. It is later than any date."""


@dataclass(frozen=True)
class Outage:
    """The conversions that happened from ``start`` up to ``end`` are missing. Both are in microseconds since 1970."""

    start: int
    end: int
    group: dict[str, str | None] = field(default_factory=dict)
    """The level that a click must have in each of these columns. It is empty for an outage of the whole log."""
    is_declared: bool = True
    """False for one that the fit found by itself."""


def group_aliases(outages: Sequence[Outage]) -> dict[str, str]:
    """Map each grouping column of the declared outages to its name among the events."""
    return {name: f"outage_{name.encode().hex()}" for outage in outages if outage.is_declared for name in outage.group}


def affected(outages: Sequence[Outage], events: pa.RecordBatch) -> Iterator[tuple[Outage, Mask]]:
    """Yield each declared outage, and which of the events are in its group."""
    columns = {name: LevelColumn.from_arrow(events[alias]) for name, alias in group_aliases(outages).items()}
    levels = {name: np.array(column.levels(), object) for name, column in columns.items()}
    for outage in outages:
        if outage.is_declared:
            rows = np.ones(events.num_rows, bool)
            for name, level in outage.group.items():
                rows &= (levels[name] == level)[columns[name].indices]
            yield outage, rows
