"""Rows of spend that were downloaded twice. The rows of one date and series are in one batch."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from convprob_spark.additive import Additive, Greatest, Least
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.errors import InputError, listing
from convprob_spark.events.columns.amounts import COST, as_counted
from convprob_spark.events.columns.hashing import HASH
from convprob_spark.nowcast.calendar import NO_DAY
from convprob_spark.nowcast.changes.notices import as_date
from convprob_spark.nowcast.grouping import number_groups
from convprob_spark.nowcast.spend.layout import DOWNLOADED, START
from convprob_spark.nowcast.spend.rows import FILE, IDENTITY

_MOST_COPIES = 3
"""If every date has more rows than this for one thing, the table is finer than its columns show."""


def is_latest(batch: pa.RecordBatch) -> Mask:
    """Mark the rows of the latest download of each thing and date. Without a time of download, that is all of them."""
    thing, first = number_groups([batch[HASH], batch[IDENTITY]], batch.num_rows)
    downloaded, latest = np.asarray(batch[DOWNLOADED]), np.full(len(first), -np.inf)
    np.maximum.at(latest, thing, downloaded)
    return np.asarray((downloaded == latest[thing]) | (downloaded == 0))


def latest_rows(batch: pa.RecordBatch) -> pa.RecordBatch:
    return batch.filter(pa.array(is_latest(batch)))


@dataclass(frozen=True)
class Copies(Additive):
    """Counts of the rows that have a cost, once only the latest download is left."""

    by_date: dict[int, Floats]
    """The rows; their distinct things in each file; and those with their costs, in each file and in any."""
    most: Greatest[int]
    """The most rows that one thing has on a date."""
    example: Least[tuple[int, str]] | None  # type: ignore[type-var]

    @classmethod
    def of(cls, batch: pa.RecordBatch, keys: list[str]) -> "Copies":
        batch = batch.filter(pa.array(as_counted(np.asarray(batch[COST])) != 0))
        dates, date = np.unique(np.asarray(batch[START]), return_inverse=True)

        def distinct(*names: str) -> tuple[Integers, Integers]:
            return number_groups([batch[name] for name in (HASH, IDENTITY, *names)], batch.num_rows)

        groups = distinct(FILE), distinct(FILE, COST), distinct(COST)
        counts = np.column_stack(
            [np.bincount(each, minlength=len(dates)) for each in (date, *(date[first] for _, first in groups))]
        )
        sizes = np.maximum(*(np.bincount(group)[group] for group, _ in groups[::2]))
        repeated = np.flatnonzero(sizes > 1)
        repeated = repeated[date[repeated] == date[repeated].min(initial=len(dates))][:100]
        examples = ((int(dates[date[row]]), listing([batch[key][row].as_py() for key in keys])) for row in repeated)
        example = min(examples, default=None)
        by_date = dict(zip(dates.tolist(), counts.astype(float), strict=True))
        return cls(by_date, Greatest(int(sizes.max(initial=0))), example and Least(example))  # type: ignore[type-var]

    def check(self) -> None:
        """Refuse a table in which most of some date's rows are there twice, unless every date has many of each."""
        if self.example is None:
            return
        rows, things, costs, in_any_file = np.array(list(self.by_date.values())).T
        is_repeated, is_single = rows >= 1.5 * things, (rows == things) & (things >= np.median(things) / 2)
        are_copies = (costs == things).all() and self.most.value <= _MOST_COPIES
        if (is_repeated.any() and (is_single.any() or are_copies)) or (costs >= 1.5 * in_any_file).any():
            day, group = self.example.value
            which = " ".join(filter(None, [group and f"of {group}", f"on {as_date(day)}" if day != NO_DAY else ""]))
            raise InputError(
                f"--spend seems to have rows that were downloaded twice, such as that {which or 'of the total'}. "
                "Remove the older ones, or add a column downloaded_at, and the latest will count. If they are "
                "different costs, add them up, or add a column that tells them apart."
            )
