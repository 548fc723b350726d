"""The triangle as Arrow batches: built in one pass over the log, and shuffled so that each series is in one batch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from convprob_spark.arrays import Floats, Integers
from convprob_spark.events.blocks.raw import block_rows, rebatch
from convprob_spark.events.columns.hashing import HASH, hash_rows
from convprob_spark.model.fitted import FittedModel
from convprob_spark.nowcast.calendar import NO_DAY
from convprob_spark.nowcast.grouping import Grouping, number_groups
from convprob_spark.nowcast.spend.tables import SpendReader
from convprob_spark.nowcast.tally import cost_columns, tally
from convprob_spark.nowcast.triangle import Packing, Sparse, Triangle, adding

_HELD_ENTRIES = 4_000_000
"""A partition sends its sums on when it holds this many."""
_BATCH_ROWS = 20_000


@dataclass(frozen=True)
class Rows:
    keys: list[pa.Array]
    """The keys of the series, then the segment and the click day."""
    sums: Sparse

    @classmethod
    def merge(cls, parts: Sequence["Rows"]) -> "Rows":
        """Add up the rows that have the same keys."""
        keys = [pa.concat_arrays(list(arrays)) for arrays in zip(*(part.keys for part in parts), strict=True)]
        sums = sparse.vstack([part.sums for part in parts], format="csr") if len(parts) > 1 else parts[0].sums
        row, first = number_groups(keys, sums.shape[0])
        if len(first) == len(row):
            return cls(keys, sums)
        return cls([key.take(first) for key in keys], adding(row, len(first)) @ sums)


@dataclass(frozen=True)
class Batches:
    """The functions that the workers call to write and read the triangle."""

    series: Grouping
    packing: Packing
    is_compared: bool = False
    """Under ``--baseline``, the series that differ only in their first key stay in one batch."""

    @property
    def schema(self) -> pa.Schema:
        """A row's sums travel as the places and the values of those that are not 0."""
        keys = [*self.series.fields, ("segment", pa.int32()), ("click_day", pa.int32()), (HASH, pa.int64())]
        place = pa.int16() if self.packing.width < 2**15 else pa.int32()
        return pa.schema([*keys, ("places", pa.list_(place)), ("values", pa.list_(pa.float64()))])

    def of_events(
        self, model: FittedModel, is_cost_per_click: bool, batches: Iterator[pa.RecordBatch]
    ) -> Iterator[pa.RecordBatch]:
        held: list[Rows] = []
        for events in rebatch(batches, block_rows(model.covariates.columns)):
            keys = self.series.read(events)
            series = number_groups(keys, events.num_rows)[0]
            added = tally(model, self.packing.calendar, events, series, self.packing.parameters > 0, is_cost_per_click)
            own = [pa.array(each, pa.int32()) for each in (added.segment, added.click_day)]
            sums = self.packing.pack(len(added.first), added.columns)
            held.append(Rows([*(key.take(added.first) for key in keys), *own], sums))
            if sum(part.sums.nnz for part in held) > _HELD_ENTRIES:
                yield from self._write(Rows.merge(held))
                held = []
        if held:
            yield from self._write(Rows.merge(held))

    def of_spend(self, reader: SpendReader, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            spend = reader.read(batch)
            if rows := len(spend.cost):
                days = np.where(spend.date == NO_DAY, NO_DAY, spend.date * self.packing.calendar.days_in_date)
                own = [pa.array(each, pa.int32()) for each in (np.zeros(rows, np.int32), days)]
                columns = cost_columns(spend.cost, 1.0, np.arange(rows), rows)
                columns |= {"spend_rows": 1.0 * ~spend.is_gap, "spend_gaps": 1.0 * spend.is_gap}
                yield from self._write(Rows.merge([Rows([*spend.keys, *own], self.packing.pack(rows, columns))]))

    def _write(self, rows: Rows) -> Iterator[pa.RecordBatch]:
        """A row without sums is left out: its clicks came after the as-of."""
        present = np.flatnonzero(np.diff(rows.sums.indptr))
        for start in range(0, len(present), _BATCH_ROWS):
            yield self._batch(rows, present[start : start + _BATCH_ROWS])

    def merged(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """After the shuffle, add up what the partitions sent, and cut it between series into small batches."""
        for batch in filter(len, batches):
            rows = Rows.merge([self.rows(batch)])
            series = number_groups(rows.keys[self.is_compared : -2], rows.sums.shape[0])[0]
            order = np.argsort(series, kind="stable")
            starts = np.unique(np.searchsorted(series[order], series[order][::_BATCH_ROWS]))
            yield from (self._batch(rows, some) for some in np.split(order, starts[1:]))

    def _batch(self, rows: Rows, some: Integers) -> pa.RecordBatch:
        keys, sums = [key.take(some) for key in rows.keys], rows.sums[some]
        offsets, hashes = sums.indptr.astype(np.int32), pa.array(hash_rows(keys[self.is_compared : -2], len(some)))
        places = pa.array(sums.indices).cast(self.schema.field("places").type.value_type)
        lists = (pa.ListArray.from_arrays(offsets, each) for each in (places, sums.data))
        return pa.RecordBatch.from_arrays([*keys, hashes, *lists], schema=self.schema)

    def rows(self, batch: pa.RecordBatch) -> Rows:
        starts = np.append(0, np.cumsum(np.asarray(pc.list_value_length(batch["places"]))))
        entries = np.asarray(batch["values"].flatten()), np.asarray(batch["places"].flatten()), starts
        return Rows(batch.columns[:-3], Sparse(entries, (batch.num_rows, self.packing.width)))

    def triangle(self, batch: pa.RecordBatch) -> tuple[list[pa.Array], Triangle]:
        """Return the keys of each series of a ``merged`` batch, and its part of the triangle."""
        rows = self.rows(batch)
        *keys, segment, click_day = rows.keys
        series, first = number_groups(keys, batch.num_rows)
        triangle = self.packing.unpack(series, _numbers(segment), _numbers(click_day), rows.sums)
        return [key.take(first) for key in keys], triangle

    def whole_log(self, batch: pa.RecordBatch) -> "WholeLog | None":
        if not batch.num_rows:
            return None
        rows, start = self.rows(batch), self.packing.places["gradient"].start
        is_recent = self.packing.calendar.today - _numbers(rows.keys[-1]) < self.packing.calendar.ages
        is_recent &= rows.sums[:, self.packing.places["clicks"]].toarray()[:, 0] > 0
        pairs = number_groups([key.filter(pa.array(is_recent)) for key in rows.keys[:-1]], int(is_recent.sum()))[1]
        gradient = np.bincount(rows.sums.indices, rows.sums.data, self.packing.width)[start:]
        return WholeLog(self.packing, Rows.merge([Rows(rows.keys[-2:], rows.sums[:, :start])]), gradient, len(pairs))


def _numbers(key: pa.Array) -> Integers:
    return np.asarray(key).astype(np.int64)


@dataclass(frozen=True)
class WholeLog:
    """The triangle without its series. Its size does not grow with their number, so the driver can hold it."""

    packing: Packing
    rows: Rows
    """By segment and click day, without the gradient."""
    gradient: Floats
    pairs: int
    """How many pairs of a series and a segment there are among the recent rows."""

    def __add__(self, other: "WholeLog") -> "WholeLog":
        rows = Rows.merge([self.rows, other.rows])
        return WholeLog(self.packing, rows, self.gradient + other.gradient, self.pairs + other.pairs)

    @cached_property
    def _sums(self) -> Sparse:
        """The first row holds the gradient."""
        gradient = Sparse(self.gradient[None])
        gradient.resize(self.rows.sums.shape[0], len(self.gradient))
        return sparse.hstack([self.rows.sums, gradient], format="csr")

    @cached_property
    def as_one_series(self) -> Triangle:
        segment, click_day = map(_numbers, self.rows.keys)
        return self.packing.unpack(np.zeros_like(segment), segment, click_day, self._sums)

    def by_segment(self, segments: int) -> Triangle:
        """Each segment is a series, with a row for every age. The last age has all the older rows."""
        whole, calendar = self.as_one_series, self.packing.calendar
        ages = calendar.ages + 1
        segment, age = np.divmod(np.arange(segments * ages), ages)
        sums = adding(whole.segment * ages + whole.age, len(age)) @ self._sums
        return self.packing.unpack(segment, segment, calendar.today - age, sums)

    @property
    def has_shared_segments(self) -> bool:
        """Whether some segment has several series."""
        whole = self.as_one_series
        return self.pairs > len(np.unique(whole.segment[(whole.age < whole.calendar.ages) & (whole.clicks > 0)]))
