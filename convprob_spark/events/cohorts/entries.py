"""What every layout of cohorts is read into: the cohorts, and their conversions by range of lags."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats, Integers, Mask

ROUNDING = 1e-9
"""A change in a running total that is a smaller share of it than this is rounding."""


@dataclass(frozen=True)
class Entries:
    """Each entry is a change in a cohort's conversions and their value, at some lag from ``first`` to ``last``.

    Lags are in days. The methods that follow a cohort over its lags need the entries ``in_order``.
    """

    cohort: Integers
    first: Floats
    last: Floats
    count: Floats
    value: Floats
    row: Integers
    """The row of the batch that the entry was read from."""

    def __len__(self) -> int:
        return len(self.cohort)

    def take(self, chosen: Integers | Mask) -> "Entries":
        return Entries(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def in_order(self) -> "Entries":
        return self.take(np.lexsort([-self.count, self.last, self.cohort]))

    @cached_property
    def is_first(self) -> Mask:
        return np.asarray(np.diff(self.cohort, prepend=-1) != 0)

    def running(self, changes: Floats) -> Floats:
        """Each cohort's running total."""
        total = np.cumsum(changes, dtype=np.longdouble)
        return np.asarray(total - (total - changes)[self.is_first][self.is_first.cumsum() - 1], float)

    def changes(self, totals: Floats) -> Floats:
        """The inverse of ``running``."""
        changes = np.where(self.is_first, totals, np.diff(totals, prepend=0))
        return np.where(np.abs(changes) > ROUNDING * np.maximum(np.abs(totals), 1), changes, 0.0)

    def least_from_here(self, totals: Floats) -> Floats:
        """The least of each total and its cohort's later ones."""
        levels, rank = np.unique(totals, return_inverse=True)
        return np.asarray(levels[np.minimum.accumulate((self.cohort * len(levels) + rank)[::-1])[::-1] % len(levels)])

    def net(self) -> "Entries":
        """Take each withdrawal off the cohort's latest conversions before it, so that no count is negative.

        A change in value that is left without a conversion goes to the nearest one before it, or else after it.
        """
        if (self.count > 0).all():
            return self
        count = self.changes(np.maximum(self.least_from_here(self.running(self.count)), 0))
        index, is_kept = np.arange(len(self)), count > 0
        before = np.maximum.accumulate(np.where(is_kept, index, -1))
        after = np.minimum.accumulate(np.where(is_kept, index, len(self))[::-1])[::-1]
        cohort = np.append(self.cohort, -1)
        home = np.where(cohort[before] == self.cohort, before, np.where(cohort[after] == self.cohort, after, index))
        is_moved = home != index
        moved = np.bincount(home, np.where(is_moved, np.nan_to_num(self.value, posinf=np.inf), 0), len(self))
        value = np.where(moved != 0, np.nan_to_num(self.value, posinf=np.inf) + moved, self.value)
        return replace(self, count=count, value=np.where(is_moved, 0.0, value))

    def split(self, parts: Integers) -> tuple["Entries", Integers]:
        """Repeat each entry this many times. Also number the copies of each from 0."""
        source = np.repeat(np.arange(len(self)), parts)
        return self.take(source), np.arange(len(source)) - (np.cumsum(parts) - parts)[source]

    def times(self, share: Floats) -> "Entries":
        return replace(self, count=self.count * share, value=self.value * np.where(np.isfinite(self.value), share, 1))


@dataclass(frozen=True)
class CohortBatch:
    """Some whole cohorts. A faulty row is a cohort of its own, so that it is set aside under its own fault."""

    columns: dict[str, pa.Array]
    """Each cohort's click time, covariates and ``fault``."""
    day: Integers
    """Its date, in days since 1970."""
    clicks: Floats
    size: Floats
    """What its conversions should be in proportion to: its clicks, its cost, or its series' mean conversions."""
    is_sound: Mask
    last_seen: Floats
    """The last lag that the table shows, if it should show later ones by now. Otherwise infinity."""
    entries: Entries
    """Those of the sound cohorts."""
    written: pa.Array
    """The lag in each row of the batch, as the table has it."""
    is_unnamed: Mask | None = None
    """Whether a part of the key is empty, as it is in a row of totals."""
    series: Integers | None = None
    """Numbers the cohorts that differ only in their date, if the batch has them all."""

    def total(self, entries: Entries) -> Floats:
        return np.bincount(entries.cohort, entries.count, len(self.day)).astype(float)
