"""One batch of a log's raw columns as events. ``events.blocks.raw`` describes the columns that result."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats, Mask
from convprob_spark.backends.table import Selection
from convprob_spark.errors import InputError, quote
from convprob_spark.events.columns.amounts import COST, MARGIN, VALUE, AmountColumn
from convprob_spark.events.columns.covariates import CovariateReader
from convprob_spark.events.columns.fields import has
from convprob_spark.events.columns.text import as_text, only_where
from convprob_spark.events.faults import Fault, line_faults, mark_faults
from convprob_spark.events.keys.columns import CONVERSIONS_TABLE, split_names
from convprob_spark.events.known_times import KNOWN, KnownTimes
from convprob_spark.events.orders.columns import OrderColumns, RefundColumns
from convprob_spark.events.orders.ledger import FIRST_ORDER, LEDGER, Ledger
from convprob_spark.events.spec import LogSpec
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.rules import MIN_MILLISECONDS, NONE, UNREADABLE, click_of_moment

CLICK, CONVERSION = "click", "conversion"
FIRST_CONVERSION = "first_conversion"
"""An event column for ``keys.history``: when a first conversion was known, as ``times.rules`` encodes it."""
_UNIT_UNKNOWN = "unit_unknown"


@dataclass(frozen=True)
class EventReader:
    click: TimeColumn
    conversion: TimeColumn
    covariates: CovariateReader
    line_inputs: Selection
    carried: Selection
    """Columns of the log that go along with the events, unchanged."""
    conversion_input: str | None = None
    """The column to read conversions from in place of ``conversion.field``: a filtered copy of it."""
    has_history: bool = False
    """Whether ``events.keys.history`` will derive the users' history from the events."""
    amounts: Mapping[str, AmountColumn] = field(default_factory=dict)
    """The columns of the value, the cost and the margin, if they are in the clicks' own rows."""
    orders: OrderColumns = field(default_factory=OrderColumns)
    """The columns that describe an order, in the table of conversions."""
    refunds: RefundColumns | None = None
    """The columns of a refund, if the conversions are in the clicks' own rows."""
    is_orders_alone: bool = False
    groups: CovariateReader = field(default_factory=lambda: CovariateReader({}, {}, None))
    """Reads the columns that say which declared outages apply to a click."""
    known: KnownTimes | None = None

    @property
    def conversion_value(self) -> AmountColumn | None:
        return self.orders.value

    def with_amounts(self, spec: LogSpec, clicks: pa.Schema, conversions: pa.Schema | None) -> "EventReader":
        """Find the value, the margin and the cost. The first two are looked for among the conversions first."""
        amounts, of_orders, is_cohort = {}, {}, spec.conversion_count is not None
        if spec.cost is not None:
            amounts[COST] = AmountColumn.of(clicks, spec.cost, "--cost")
        for alias, name in (VALUE, spec.value), (MARGIN, spec.margin):
            flag, is_total = f"--{alias}", is_cohort and alias == VALUE
            if name is None:
                continue
            name = split_names(name)[0] if is_total and spec.has_lag_columns else name
            may_be_theirs = conversions is not None and (alias == VALUE or (VALUE in of_orders and not is_cohort))
            if (
                conversions is not None
                and may_be_theirs
                and (has(conversions, name) or is_total or not has(clicks, name))
            ):
                of_orders[alias] = AmountColumn.of(conversions, name, flag, CONVERSIONS_TABLE)
            else:
                (of_orders if is_total else amounts)[alias] = AmountColumn.of(clicks, name, flag)
        if VALUE in amounts and conversions is not None and (spec.attribution.counts_all_orders or spec.refund_time):
            raise InputError(
                f"Repeat orders and refunds need the value of each order, and {CONVERSIONS_TABLE} has no column "
                f"{quote(spec.value)}. Name one of its columns in --value."
            )
        return replace(self, amounts=amounts, orders=OrderColumns(of_orders.get(VALUE), of_orders.get(MARGIN)))

    @property
    def click_inputs(self) -> Selection:
        """The columns that ``read_clicks`` needs."""
        amounts = {alias: column.field.name for alias, column in self.amounts.items()}
        levels = self.covariates.inputs | self.groups.inputs
        return {CLICK: self.click.field.name, **levels, **amounts, **self.line_inputs, **self.carried}

    @property
    def inputs(self) -> Selection:
        """The columns that ``read`` needs."""
        return {**self.click_inputs, **self.conversion_inputs, **(self.refunds.inputs if self.refunds else {})}

    @property
    def conversion_inputs(self) -> dict[str, str]:
        known = {} if self.known is None else {KNOWN: self.known.column.field.name}
        return {CONVERSION: self.conversion_input or self.conversion.field.name, **known}

    @property
    def guesses_delay_unit(self) -> bool:
        spec = self.conversion.spec
        return self.conversion.is_delay and not (spec.unit or spec.delay_unit or self.conversion.has_own_unit)

    def read(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """The events of a log that has each click's conversion in its own row."""
        clicks = self.read_clicks(batch)
        conversion = self.conversion.read(batch[CONVERSION])[0]
        delay = self.conversion.delays(np.asarray(clicks[CLICK]), conversion)
        own_delay = delay
        if self.known is not None:
            arrival = self.known.arrivals(conversion, batch[KNOWN])
            if self.has_history:
                clicks[FIRST_CONVERSION] = pa.array(np.where(np.isfinite(delay) & (delay >= 0), arrival, NONE))
            clicks, delay = self.until_known(clicks, delay, arrival, batch[KNOWN])
        if self.refunds is not None:
            clicks = self._with_refunds(clicks, own_delay, delay, batch)
        return self.with_delays(clicks, delay, batch[CONVERSION])

    def _with_refunds(
        self, clicks: dict[str, pa.Array], own_delay: Floats, delay: Floats, batch: pa.RecordBatch
    ) -> dict[str, pa.Array]:
        """Add the ledger. Under ``--known-time``, ``delay`` runs to the arrival, and no refund is known before that."""
        assert self.refunds is not None
        click = np.asarray(clicks[CLICK])
        has_order = np.isfinite(click) & np.isfinite(own_delay)
        ordered = np.add(click, own_delay, out=np.full(len(click), NONE), where=has_order)
        wait, amount, written = self.refunds.read(batch, ordered, np.asarray(clicks[VALUE]))
        rows = np.flatnonzero(np.isfinite(wait) & has_order)
        when = own_delay[rows] + wait[rows]
        if self.known is not None:
            when = self.known.delays(click[rows], when, click[rows] + np.maximum(when, delay[rows]))
        ledger = Ledger(rows, when, -amount[rows], np.full(len(rows), FIRST_ORDER), np.full(len(rows), np.nan))
        # A row whose conversion does not count, as under --conversion-where, has no refund that could count.
        is_faulty = (wait == UNREADABLE) & (has_order | ((own_delay == NONE) & (self.conversion_input is None)))
        marks = mark_faults([(Fault.REFUND, is_faulty, written)], len(click), clicks["fault"])
        return clicks | {LEDGER: ledger.column(len(click)), "fault": marks}

    def until_known(
        self, clicks: dict[str, pa.Array], delay: Floats, arrival: Floats, written: pa.Array
    ) -> tuple[dict[str, pa.Array], Floats]:
        """Extend the delays to the conversions' arrivals, and mark the clicks whose known time is unreadable."""
        assert self.known is not None
        faults = _unreadable(self.known.column, Fault.KNOWN, np.isfinite(delay) & (arrival == UNREADABLE), written)
        marks = mark_faults(faults, len(delay), clicks["fault"])
        return clicks | {"fault": marks}, self.known.delays(np.asarray(clicks[CLICK]), delay, arrival)

    def read_clicks(self, batch: pa.RecordBatch) -> dict[str, pa.Array]:
        """Read everything but the conversions. Click times are still floats, as ``times.rules`` encodes them."""
        moment, number = self.click.read(batch[CLICK])
        click = click_of_moment(moment)
        faults = [
            *line_faults(batch, np.isinf(click)),
            *_unreadable(self.click, Fault.CLICK, click == UNREADABLE, batch[CLICK]),
            (Fault.NO_CLICK, click == NONE, None),
        ]
        arrays = {CLICK: pa.array(click), "fault": mark_faults(faults, len(click)), **self.covariates.read(batch)}
        arrays |= {alias: pa.array(column.read(batch[alias])) for alias, column in self.amounts.items()}
        if self.guesses_delay_unit:
            arrays[_UNIT_UNKNOWN] = pa.array(number >= MIN_MILLISECONDS)
        return arrays | self.groups.read(batch) | {alias: batch[alias] for alias in self.carried}

    def with_delays(self, clicks: dict[str, pa.Array], delay: Floats, written: pa.Array) -> pa.RecordBatch:
        """Add the delays to the result of ``read_clicks``. ``written`` is each conversion as the log has it."""
        arrays = dict(clicks)
        faults = _unreadable(self.conversion, Fault.CONVERSION, delay == UNREADABLE, written)
        if _UNIT_UNKNOWN in arrays:
            faults.append((Fault.UNIT, np.asarray(arrays.pop(_UNIT_UNKNOWN)) & (delay < NONE), written))
        arrays[CLICK], arrays["delay"] = whole_micros(np.asarray(arrays[CLICK])), whole_micros(delay)
        arrays["fault"] = mark_faults(faults, len(delay), arrays["fault"])
        return pa.RecordBatch.from_pydict(arrays)


def whole_micros(micros: Floats) -> pa.Array:
    """Convert times to int64, with nulls where there is no time or it cannot be read."""
    finite = np.isfinite(micros)
    return pa.array(np.where(finite, micros, 0).astype(np.int64), mask=~finite)


def _unreadable(
    column: TimeColumn, fault: Fault, rows: Mask, written: pa.Array
) -> list[tuple[Fault, Mask, pa.Array | None]]:
    if not rows.any():
        return []
    text = as_text(only_where(rows, written))
    return [(Fault.DAY_MONTH, column.lacks_order(text), text), (fault, rows, text)]
