"""All the tables of ``--spend`` as one, and their costs day by day within the log."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.additive import Additive, Least
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.backends.table import Table, map_batches
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError, NeedsSparkError, listing, quote
from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.events.columns.amounts import COST, SignCounts, as_counted
from convprob_spark.events.columns.fields import is_taken
from convprob_spark.events.columns.hashing import HASH
from convprob_spark.events.spec import LogSpec
from convprob_spark.events.where import apply_where
from convprob_spark.nowcast.calendar import NO_DAY
from convprob_spark.nowcast.changes.notices import as_date, describe_dates
from convprob_spark.nowcast.grouping import (
    CLICK_DAY,
    MONTH,
    QUARTER,
    WEEK,
    Grouping,
    day_of,
    number_groups,
    period_end,
    period_start,
)
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.nowcast.spend.copies import Copies, is_latest, latest_rows
from convprob_spark.nowcast.spend.layout import END, START, Layout
from convprob_spark.nowcast.spend.rows import FILE, PROBLEM, TableReader
from convprob_spark.settings import WEEKDAYS

_MOST_OF_DAY = 0.9


@dataclass(frozen=True)
class _Review(Additive):
    signs: SignCounts
    superseded: int
    copies: Copies
    periods: dict[tuple[int, int, int], Floats]
    """The rows and their cost, for each file, first day and last day."""
    problem: Least[str] | None

    @classmethod
    def of(cls, keys: list[str], batch: pa.RecordBatch) -> "_Review":
        problem, latest = pc.min(batch[PROBLEM]).as_py(), batch.filter(pa.array(is_latest(batch)))
        columns, cost = [np.asarray(latest[name]) for name in (FILE, START, END)], np.asarray(latest[COST])
        period, first = number_groups(columns, len(cost))
        sums = np.column_stack(
            [np.bincount(period, each, len(first)) for each in (np.ones(len(cost)), as_counted(cost))]
        )
        periods = dict(zip(zip(*(each[first].tolist() for each in columns), strict=True), sums, strict=True))
        return cls(
            SignCounts.of(cost),
            batch.num_rows - len(cost),
            Copies.of(latest, keys),
            periods,
            problem and Least(problem),
        )


@dataclass(frozen=True)
class SpendDays:
    """Rows for the triangle. A row of spend for a longer period is divided evenly among its days."""

    keys: list[pa.Array]
    date: Integers
    cost: Floats
    """NaN in the rows that only mark a gap."""
    is_gap: Mask
    """Whether the series' cost on that date is not known."""


@dataclass(frozen=True)
class SpendReader:
    grouping: Grouping
    steps: tuple[str, ...]
    """For each file, the period that a row without a last day stands for."""
    first: int
    last: int
    """These two are the log's dates."""
    gaps: tuple[Integers, ...] = ()
    """For each file, the log's dates on which no table of its layout has a row."""

    def periods(self, file: Integers, start: Integers, end: Integers) -> tuple[Integers, Integers, Mask]:
        """Return the first and the last of each row's dates within the log, and whether its cost cannot be divided."""
        is_dated, start, end = start != NO_DAY, start.copy(), end.copy()
        for number, step in enumerate(self.steps):
            rows = (file == number) & (end == NO_DAY) & is_dated
            start[rows] = start[rows] if step == WEEK else period_start(start[rows], step)
            end[rows] = period_end(start[rows], step)
        is_cut = (
            (start < self.first)
            | (end > self.last)
            | (self.grouping.group_date(start) != self.grouping.group_date(end))
        )
        return np.where(is_dated, np.maximum(start, self.first), NO_DAY), np.minimum(end, self.last), is_cut & is_dated

    def read(self, batch: pa.RecordBatch) -> SpendDays:
        file, cost = np.asarray(batch[FILE]), np.asarray(batch[COST])
        start, end, is_cut = self.periods(file, np.asarray(batch[START]), np.asarray(batch[END]))
        keys, days = [batch[alias] for alias in self.grouping.series.keys], np.maximum(end - start + 1, 0)
        row = np.repeat(np.arange(len(days)), days)
        parts = [
            (row, start[row] + np.arange(len(row)) - (np.cumsum(days) - days)[row], cost[row] / days[row], is_cut[row])
        ]
        series = number_groups([*keys, file], len(file))[1]
        for number, dates in enumerate(self.gaps):
            row = np.repeat(series[file[series] == number], len(dates))
            parts.append((row, np.resize(dates, len(row)), np.full(len(row), np.nan), np.ones(len(row), bool)))
        row, date, cost, is_gap = map(np.concatenate, zip(*parts, strict=True))
        return SpendDays([key.take(row) for key in keys], date, cost, is_gap)


@dataclass(frozen=True)
class Spend:
    rows: Table
    """What a ``SpendReader`` reads."""
    grouping: Grouping
    layouts: Sequence[Layout]
    periods: dict[tuple[int, int, int], Floats]
    warnings: Sequence[str]

    @classmethod
    def open(cls, options: NowcastOptions, grouping: Grouping, spec: LogSpec) -> "Spend":
        """Find the columns, and read the tables, so that a fault in them stops the work early."""
        layouts, tables, warnings, currencies, totals = [], [], [], set(), 0
        for file, source in enumerate(options.spend or ()):
            layout = Layout.of(source.table, options, grouping, spec)
            reader, survey, its_totals = TableReader.of(source.table, layout, grouping, file)
            chosen = _where(source.table, spec.where, layout, grouping)
            tables.append(map_batches(chosen.select(layout.inputs(source.table.schema)), reader.read))
            layouts.append(layout)
            warnings += [*source.warnings, *layout.cost.warnings()]
            currencies |= {*(survey.currencies if survey else ()), layout.currency} - {None}
            totals += its_totals
        if len(currencies) > 1:
            raise InputError(
                f"--spend is in {listing(sorted(currencies, key=str))}. Convert it all to the currency of the revenue."
            )
        rows = reduce(lambda one, other: one.union(other), tables).shuffle(HASH)
        review = rows.sum(partial(_Review.of, list(grouping.series.keys)))
        if review is not None and review.problem is not None:
            raise InputError(review.problem.value)
        if review is None or not review.periods:
            raise InputError(f"--spend has no rows{' that meet --where' * bool(spec.where)}. Check the table.")
        review.copies.check()
        warnings += review.signs.warnings(layouts[0].cost.field.name, "rows of spend", with_zeros=False)
        if totals:
            warnings.append(f"Rows of totals in --spend are left out: {totals:,} of them.")
        if review.superseded:
            warnings.append(
                f"{review.superseded:,} rows of --spend were downloaded again later, and only the latest count."
            )
        spend = cls(map_batches(rows, latest_rows), grouping, layouts, review.periods, warnings)
        spend.steps()  # One that cannot be divided is refused now.
        return spend

    def _alike(self, file: int) -> list[int]:
        """The files with the same columns. They are taken for downloads of one report."""
        shapes = [(each.cost.field.name, each.others, [*each.times]) for each in self.layouts]
        return [other for other, shape in enumerate(shapes) if shape == shapes[file]]

    def steps(self) -> tuple[str, ...]:
        steps, period = [], self.grouping.period
        for file, layout in enumerate(self.layouts):
            alike = self._alike(file)
            starts = np.unique(
                [start for own, start, end in self.periods if own in alike and start != NO_DAY == end]
            ).astype(np.int64)
            step = (layout.step or _step_of(starts)) if len(starts) else CLICK_DAY
            if step != CLICK_DAY and period not in (None, step) and (step, period) != (MONTH, QUARTER):
                raise InputError(f"--spend is by {step}, so it cannot be divided by {period}. Use {step} in --by.")
            if step == period == WEEK and (weekday := int(starts[-1] + 3) % 7) != self.grouping.week_start:
                own, ours = WEEKDAYS[weekday], WEEKDAYS[self.grouping.week_start]
                raise InputError(
                    f"The weeks of --spend start on {own.title()}, and those of --by on {ours.title()}. Set "
                    f"--week-start to {own}, or export the spend by day."
                )
            steps.append(step)
        return tuple(steps)

    def reader(self, span: Span, as_of: int) -> tuple[SpendReader, list[str]]:
        """Return a reader of the rows that belong to the log's days, and warnings."""
        late = as_of + round((1 - _MOST_OF_DAY) * DAY * MICROS)
        first, last, soon = day_of(np.array([span.first, as_of, late]), self.grouping.zone).tolist()
        reader, warnings = SpendReader(self.grouping, self.steps(), first, last), list(self.warnings)
        (file, own_start, own_end), sums = np.array(list(self.periods)).T, np.array(list(self.periods.values()))
        start, end, is_cut = reader.periods(file, own_start, own_end)
        if (is_outside := end < start).any():
            rows, cost = sums[is_outside].sum(axis=0)
            warnings.append(
                f"{rows:,.0f} of the rows of --spend, with a cost of {cost:,.2f}, are from before the first click or "
                "after the as-of, and are left out."
            )
        if (is_cut := is_cut & ~is_outside).any():
            dates = describe_dates(as_date(start[is_cut].max()), as_date(end[is_cut].max()))
            warnings.append(
                f"{sums[is_cut, 0].sum():,.0f} of the rows of --spend are for a period that reaches beyond the log, or "
                f"into two periods of --by, such as the one with the clicks {dates}. That cost cannot be divided, so "
                "those clicks have none. Export the spend by day, or give each row's last day in a column date_end."
            )
        if soon == last and span.clocks is None and (own_start > last).any() and (end == last).any():
            warnings.append(
                f"The log ends during {as_date(last)}, and --spend has the whole of that day, so its cost is too high. "
                "Set --as-of to the end of a day."
            )
        days, gaps = np.arange(first, last + 1), []
        for number, layout in enumerate(self.layouts):
            rows = np.isin(file, self._alike(number)) & ~is_outside
            covered = np.searchsorted(np.sort(start[rows]), days, "right") - np.searchsorted(np.sort(end[rows]), days)
            gaps.append(days[(covered == 0) & (START in layout.times)])
        return SpendReader(self.grouping, reader.steps, first, last, tuple(gaps)), list(dict.fromkeys(warnings))


def _step_of(starts: Integers) -> str:
    """Infer the period of each row from the distinct dates."""
    for step in (QUARTER, MONTH):
        if len(starts) > 1 and (period_start(starts, step) == starts).all():
            return step
    return WEEK if len(starts) > 1 and not (np.diff(starts) % 7).any() else CLICK_DAY


def _where(table: Table, condition: str | None, layout: Layout, grouping: Grouping) -> Table:
    """Apply ``--where``. It sees the grouping's columns under the clicks' names too."""
    if condition is None:
        return table
    renamed = {name: layout.keys[alias] for alias, name in grouping.carried.items() if not is_taken(table.schema, name)}
    try:
        return apply_where(table.select({name: name for name in table.schema.names} | renamed), condition)
    except NeedsSparkError:
        raise
    except InputError as error:
        raise InputError(
            f"--where is {quote(condition, 200)}, and cannot be applied to --spend, so the cost of the other clicks "
            f"would count too. Give the spend those columns, or filter both tables first. ({error})"
        ) from error
