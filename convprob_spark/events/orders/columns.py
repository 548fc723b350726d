"""The columns that describe an order: its value, its id, its refund and its margin."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.columns.amounts import AmountColumn
from convprob_spark.events.columns.hashing import hash_rows
from convprob_spark.events.columns.text import as_text, only_where
from convprob_spark.events.keys.columns import KEY, Key
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.rules import FIRST_REAL_TIME, NONE, UNREADABLE, delay_of_moment
from convprob_spark.events.times.zones import to_wall_clock

LINE_VALUE, LINE_MARGIN, ORDER_ID, CONTENT = "line_value", "line_margin", "order_id", "line_content"
REFUND_TIME, REFUND_VALUE, REFUND_WRITTEN = "refund_time", "refund_value", "refund_written"
OF_LINES = LINE_VALUE, LINE_MARGIN, ORDER_ID, CONTENT, REFUND_TIME, REFUND_VALUE, REFUND_WRITTEN
"""The columns that ``OrderColumns.read`` may return."""


@dataclass(frozen=True)
class RefundColumns:
    """A refund that is written in its order's own row."""

    time: TimeColumn
    value: AmountColumn | None
    """None if every refund is whole."""

    @property
    def inputs(self) -> dict[str, str]:
        return {REFUND_TIME: self.time.field.name} | (
            {} if self.value is None else {REFUND_VALUE: self.value.field.name}
        )

    def read(self, batch: pa.RecordBatch, ordered: Floats, value: Floats) -> tuple[Floats, Floats, pa.Array]:
        """Return each row's wait from its order to its refund, the amount refunded, and the text of a faulty refund.

        ``ordered`` and ``value`` are the order's time and value. The wait is ``NONE`` without a refund, and
        ``UNREADABLE`` for a faulty one.
        """
        moment, has_order = self.time.read(batch[REFUND_TIME])[0], np.isfinite(ordered)
        wait = self.time.delays(np.where(has_order, ordered, FIRST_REAL_TIME), moment)
        early = np.flatnonzero((wait < 0) & (wait > -DAY * MICROS))  # A refund's date may be that of its order.
        wait[early[self.time.is_date(moment[early], to_wall_clock(moment[early], self.time.zone))]] = 0
        given = np.full(len(wait), np.nan) if self.value is None else np.abs(self.value.read(batch[REFUND_VALUE]))
        wait[given == 0] = NONE
        is_dated = delay_of_moment(np.full(len(wait), FIRST_REAL_TIME), moment) < NONE
        is_faulty = (
            np.isinf(given) | ((given > 0) & (wait == NONE)) | (wait < 0) | (~has_order & is_dated & (given != 0))
        )
        written = [as_text(only_where(is_faulty, batch[alias])).fill_null("") for alias in self.inputs]
        amount = np.where(np.isnan(given), np.where(np.isfinite(value), np.maximum(value, 0), 0), given)
        text = only_where(is_faulty, pc.utf8_trim_whitespace(pc.binary_join_element_wise(*written, " ")))
        return np.where(is_faulty, UNREADABLE, np.where(amount > 0, wait, NONE)), amount, text


@dataclass(frozen=True)
class OrderColumns:
    """The columns of a table of conversions, beside their key and their time."""

    value: AmountColumn | None = None
    margin: AmountColumn | None = None
    refunds: RefundColumns | None = None
    id: Key | None = None
    others: dict[str, str] = field(default_factory=dict)
    """With an ``id``, the columns that can tell two lines of one order apart, by alias."""

    @property
    def inputs(self) -> dict[str, str]:
        amounts = {LINE_VALUE: self.value, LINE_MARGIN: self.margin}
        inputs = {alias: column.field.name for alias, column in amounts.items() if column is not None}
        inputs |= {} if self.id is None else {f"order_{alias}": name for alias, name in self.id.inputs.items()}
        return inputs | self.others | ({} if self.refunds is None else self.refunds.inputs)

    def read(self, batch: pa.RecordBatch, time: Floats) -> dict[str, pa.Array]:
        """``time`` is each row's own. ``REFUND_TIME`` holds the wait that ``RefundColumns.read`` returns."""
        amounts = {LINE_VALUE: self.value, LINE_MARGIN: self.margin}
        arrays = {alias: pa.array(column.read(batch[alias])) for alias, column in amounts.items() if column is not None}
        if self.id is not None:
            parts = pa.RecordBatch.from_pydict({alias: batch[f"order_{alias}"] for alias in self.id.inputs})
            content = hash_rows([batch[alias] for alias in self.others], batch.num_rows)
            arrays |= {ORDER_ID: self.id.read(parts)[KEY], CONTENT: pa.array(content)}
        if self.refunds is not None:
            wait, amount, written = self.refunds.read(batch, time, np.asarray(arrays[LINE_VALUE]))
            arrays |= {REFUND_TIME: pa.array(wait), REFUND_VALUE: pa.array(amount), REFUND_WRITTEN: written}
        return arrays
