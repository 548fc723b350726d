"""One batch of a log's raw columns as events. ``events.blocks.raw`` describes the columns that result."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats, Mask
from convprob_spark.backends.table import Selection
from convprob_spark.events.columns.amounts import COST, VALUE, AmountColumn
from convprob_spark.events.columns.covariates import CovariateReader
from convprob_spark.events.columns.fields import has
from convprob_spark.events.columns.text import as_text, only_where
from convprob_spark.events.faults import Fault, line_faults, mark_faults
from convprob_spark.events.keys.columns import CONVERSIONS_TABLE
from convprob_spark.events.known_times import KNOWN, KnownTimes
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
    """The columns of the value and the cost, if they are in the clicks' own rows."""
    conversion_value: AmountColumn | None = None
    """The column of the value, if it is in the table of conversions."""
    groups: CovariateReader = field(default_factory=lambda: CovariateReader({}, {}, None))
    """Reads the columns that say which declared outages apply to a click."""
    known: KnownTimes | None = None

    def with_amounts(self, spec: LogSpec, clicks: pa.Schema, conversions: pa.Schema | None) -> "EventReader":
        """Find the value and the cost. The value is looked for among the conversions first."""
        amounts, value = {}, None
        if spec.cost is not None:
            amounts[COST] = AmountColumn.of(clicks, spec.cost, "--cost")
        if spec.value is None:
            return replace(self, amounts=amounts)
        is_cohort = spec.conversion_count is not None
        if conversions is not None and (has(conversions, spec.value) or is_cohort or not has(clicks, spec.value)):
            value = AmountColumn.of(conversions, spec.value, "--value", CONVERSIONS_TABLE)
        elif is_cohort:
            value = AmountColumn.of(clicks, spec.value, "--value")
        else:
            amounts[VALUE] = AmountColumn.of(clicks, spec.value, "--value")
        return replace(self, amounts=amounts, conversion_value=value)

    @property
    def click_inputs(self) -> Selection:
        """The columns that ``read_clicks`` needs."""
        amounts = {alias: column.field.name for alias, column in self.amounts.items()}
        levels = self.covariates.inputs | self.groups.inputs
        return {CLICK: self.click.field.name, **levels, **amounts, **self.line_inputs, **self.carried}

    @property
    def inputs(self) -> Selection:
        """The columns that ``read`` needs."""
        return {**self.click_inputs, **self.conversion_inputs}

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
        if self.known is not None:
            arrival = self.known.arrivals(conversion, batch[KNOWN])
            if self.has_history:
                clicks[FIRST_CONVERSION] = pa.array(np.where(np.isfinite(delay) & (delay >= 0), arrival, NONE))
            clicks, delay = self.until_known(clicks, delay, arrival, batch[KNOWN])
        return self.with_delays(clicks, delay, batch[CONVERSION])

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
