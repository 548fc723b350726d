"""The closed clicks by date and segment. They let an update look for outages over as many dates as a whole fit does."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from convprob_spark.arrays import Integers
from convprob_spark.durations import DAY, MICROS
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.likelihoods.closed import DATES, ClosedCounts
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.changes.margins import Dates, Margins
from convprob_spark.nowcast.grouping import day_of
from convprob_spark.nowcast.segments import Segments


def columns_of_segment(calendar: Calendar) -> int:
    """One for the clicks, one for those in a declared outage, and one for each lag."""
    return 4 + int(calendar.window // DAY)


def closed_counts(segments: Segments, series: Integers, block: Block) -> ClosedCounts:
    calendar, width = segments.calendar, columns_of_segment(segments.calendar)
    weight, converted = block.weight * block.is_closed(calendar.window), block.converted
    rows = np.flatnonzero(weight * (block.elapsed <= (Dates.of(calendar).count + 2) * DAY * MICROS))
    click, own, seen = calendar.as_of - block.elapsed[rows], series[rows] * width, converted[rows]
    date = day_of(click, calendar.zone)
    lag = np.clip(day_of(click[seen] + block.delay[rows[seen]] * MICROS, calendar.zone) - date[seen], 0, width - 3)
    declared = np.zeros(len(rows), bool) if block.until is None else block.until[rows] == 0
    parts = [(np.ones(len(rows), bool), 0), (declared, 1), (seen, 2 + lag)]
    first, columns = date.min(initial=DATES - 1), segments.count * width
    places = np.concatenate([(date[some] - first) * columns + own[some] + column for some, column in parts])
    totals = np.bincount(places, np.concatenate([weight[rows[some]] for some, _ in parts]))
    day, column = np.divmod(np.flatnonzero(totals), columns)
    cells = sparse.csr_matrix((totals[totals != 0], (np.maximum(first + day, 0), column)), (DATES, columns))
    return ClosedCounts(float(weight.sum()), float(weight @ converted), cells)


def recent_counts(counts: ClosedCounts, segments: Segments) -> ClosedCounts:
    """Leave out the dates that are no longer examined, and give the cells the shape that ``closed_counts`` does."""
    cells, shape = counts.cells.tocoo(), (DATES, segments.count * columns_of_segment(segments.calendar))
    kept = cells.row >= Dates.of(segments.calendar).first
    return replace(counts, cells=sparse.csr_matrix((cells.data[kept], (cells.row[kept], cells.col[kept])), shape))


def closed_margins(counts: ClosedCounts, segments: Segments) -> Margins:
    cells = counts.cells.tocoo()
    series, column = np.divmod(cells.col.astype(np.int64), columns_of_segment(segments.calendar))
    date, rows = cells.row.astype(np.int64), np.flatnonzero(column >= 2)
    conversions = rows, date[rows] + column[rows] - 2, cells.data[rows]
    exposure, declared = (cells.data * (column == each) for each in (0, 1))
    return Margins.of(Dates.of(segments.calendar), segments.count, series, date, exposure, declared, conversions)
