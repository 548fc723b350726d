"""A table of spend by group, for logs whose clicks have no cost of their own."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from convprob_spark.additive import Additive, Least
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.backends.table import Table
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.events.columns.amounts import COST, AmountColumn, SignCounts, as_counted
from convprob_spark.events.columns.fields import find, has
from convprob_spark.events.columns.names import folded
from convprob_spark.events.columns.text import as_text
from convprob_spark.events.columns.types import to_plain, type_name
from convprob_spark.events.faults import Fault, bare_totals, line_faults, line_inputs
from convprob_spark.events.spec import LogSpec, TimeSpec
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.date_detection import detect_forms
from convprob_spark.events.times.rules import click_of_moment
from convprob_spark.nowcast.grouping import CLICK_DAY, MONTH, PERIODS, QUARTER, Grouping, Key, day_of, period_start
from convprob_spark.nowcast.options import NowcastOptions

_TABLE, _DATE = "the spend table", "date"
_COST_NAMES = ("cost", "spend")
_ALL_DAYS = (0, 1 << 30)


@dataclass(frozen=True)
class _Counts(Additive):
    signs: SignCounts
    totals: int
    outside: int
    outside_cost: float
    """These two are of the rows from before the first click's day, or after the as-of's."""
    problem: Least[str] | None


@dataclass(frozen=True)
class _Rows:
    cost: Floats
    day: Integers
    is_total: Mask
    is_spend: Mask
    """False for a total, and for a row with neither a date nor a cost."""
    is_unusable: Mask


@dataclass(frozen=True)
class SpendReader:
    cost: AmountColumn
    date: TimeColumn | None
    step: str
    """The period that each row stands for."""
    grouping: Grouping
    days: tuple[int, int] = _ALL_DAYS
    """The first and the last day that count."""

    def read(self, batch: pa.RecordBatch) -> tuple[list[pa.Array], Integers | None, Floats]:
        """Return the series' keys, the date if there is one, and the cost of the rows that count."""
        rows = self._rows(batch)
        chosen = np.flatnonzero(rows.is_spend & self._is_inside(rows.day))
        keys = [_as_key(batch[alias].take(chosen), key) for alias, key in self.grouping.series.keys.items()]
        return keys, None if self.date is None else rows.day[chosen], rows.cost[chosen]

    def count(self, batch: pa.RecordBatch) -> _Counts:
        rows = self._rows(batch)
        outside = rows.is_spend & ~self._is_inside(rows.day)
        signs, left_out = SignCounts.of(rows.cost[rows.is_spend]), as_counted(rows.cost[outside])
        return _Counts(
            signs, int(rows.is_total.sum()), len(left_out), float(left_out.sum()), self._problem(batch, rows)
        )

    def _problem(self, batch: pa.RecordBatch, rows: _Rows) -> Least[str] | None:
        if rows.is_unusable.any():
            row = int(rows.is_unusable.argmax())
            cells = [batch[name][row].as_py() or "" for name in (_DATE, COST) if name in batch.schema.names]
            return Least(
                f"--spend has a row that is malformed, or whose date or cost cannot be read: {listing(cells)}. Fix it. "
                "Dates are best written like 2024-03-01."
            )
        try:
            self.read(batch)
        except InputError as error:
            return Least(str(error))
        return None

    def _rows(self, batch: pa.RecordBatch) -> _Rows:
        cost, moment = self.cost.read(batch[COST]), np.zeros(batch.num_rows)
        if self.date is not None:
            moment = click_of_moment(self.date.read(batch[_DATE])[0])
        undated, none = np.isinf(moment), np.zeros(batch.num_rows, bool)
        faults = {fault: rows for fault, rows, _ in line_faults(batch, undated)}
        is_total = faults.get(Fault.TOTALS, none) if self.date else bare_totals(batch)
        is_malformed = faults.get(Fault.LINE, none) & ~is_total
        is_spend = ~is_total & ~(undated & np.isnan(cost))
        day = day_of(np.where(undated, 0, moment), self.grouping.zone)
        return _Rows(cost, day, is_total, is_spend, is_malformed | (is_spend & (undated | np.isinf(cost))))

    def _is_inside(self, day: Integers) -> Mask:
        first, last = self.days
        if self.date is None:
            return np.ones(len(day), bool)
        return np.asarray((day >= period_start(np.array([first]), self.step)) & (day <= last))


@dataclass(frozen=True)
class Spend:
    rows: Table
    """The columns that a ``SpendReader`` needs."""
    columns: SpendReader
    warnings: tuple[str, ...]

    @classmethod
    def open(cls, options: NowcastOptions, grouping: Grouping, spec: LogSpec) -> "Spend":
        """Find the columns, and read the table once so that a fault in it stops the work early."""
        assert options.spend is not None
        table, schema = options.spend.table, options.spend.table.schema
        name = options.cost or next((name for name in _COST_NAMES if has(schema, name)), _COST_NAMES[0])
        cost = AmountColumn.of(schema, name, "--cost", _TABLE)
        keys = {alias: find(schema, name, "--by", _TABLE).name for alias, name in grouping.carried.items()}
        date, step = _find_date(table, options.spend_date, grouping, spec)
        inputs = keys | {COST: cost.field.name} | ({} if date is None else {_DATE: date.field.name})
        spend = cls(
            table.select(inputs | line_inputs(schema)), SpendReader(cost, date, step, grouping), options.spend.warnings
        )
        spend._count(spend.columns)
        return spend

    def _count(self, reader: SpendReader) -> _Counts:
        counts = self.rows.sum(reader.count)
        if counts is not None and counts.problem is not None:
            raise InputError(counts.problem.value)
        if counts is None or not counts.signs.rows.any():
            raise InputError("--spend has no rows. Check the table.")
        return counts

    def reader(self, span: Span, as_of: int) -> tuple[SpendReader, list[str]]:
        """Return a reader of the rows that belong to the log's days, and warnings."""
        first, last = day_of(np.array([span.first, as_of]), self.columns.grouping.zone).tolist()
        reader = replace(self.columns, days=(first, last))
        counts = self._count(reader)
        warnings = [*self.warnings, *counts.signs.warnings(reader.cost.field.name, "rows of spend", with_zeros=False)]
        if counts.totals:
            warnings.append(f"Rows of totals in --spend are left out: {counts.totals:,} of them.")
        if counts.outside:
            warnings.append(
                f"{counts.outside:,} of the rows of --spend, with a cost of {counts.outside_cost:,.2f}, are from "
                "before the first click or after the as-of, and are left out."
            )
        return reader, warnings


def _find_date(table: Table, given: str | None, grouping: Grouping, spec: LogSpec) -> tuple[TimeColumn | None, str]:
    """Return the column of dates, if there is one, and the period that each row stands for."""
    keys = set(map(folded, grouping.carried.values()))
    usual = [name for name in (_DATE, *PERIODS, spec.click_time) if folded(name) not in keys]
    name, period = given or next((name for name in usual if has(table.schema, name)), None), grouping.period
    if name is None:
        if period is not None:
            raise InputError(
                f"--by has {period}, and --spend has no column of dates that is called date, day, week or month. "
                "Name it with --spend-date, or leave the period out of --by."
            )
        return None, CLICK_DAY
    field = find(table.schema, name, "--spend-date", _TABLE)
    step = folded(name) if folded(name) in PERIODS else CLICK_DAY
    if step != CLICK_DAY and period not in (None, step) and (step, period) != (MONTH, QUARTER):
        raise InputError(f"--spend is by {step}, so it cannot be divided by {period}. Use {step} in --by.")
    times = spec.times if folded(name) == folded(spec.click_time) else TimeSpec(timezone=spec.times.timezone)
    return TimeColumn(field, times, "--spend-date", detect_forms([(table, field)], times)[0]), step


def _as_key(values: pa.Array, key: Key) -> pa.Array:
    """Give a column of the spend the type that it has among the clicks."""
    values = to_plain(values)
    try:
        return as_text(values) if key.kind == pa.string() else values.cast(key.kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"Column {quote(key.name)} is of type {type_name(key.kind)} among the clicks, and --spend has a value "
            f"that is not ({quote(error, 200)}). Write it alike in both tables."
        ) from error
