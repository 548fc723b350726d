"""Conversions kept in a table of their own, joined to the clicks by a key.

The join is a shuffle of both tables by the key's hash, and then one function on each batch. It adds and loses no click.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.backends.table import Table, columns_of, map_batches
from convprob_spark.events.columns.amounts import MARGIN, VALUE, as_counted
from convprob_spark.events.columns.covariates import WEIGHT
from convprob_spark.events.columns.fields import BAD_LINE
from convprob_spark.events.columns.hashing import HASH, hash_rows
from convprob_spark.events.columns.text import as_text, only_where
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.faults import Fault, is_whole_row, mark_faults
from convprob_spark.events.keys.attribution import (
    Keyed,
    credit_every,
    credit_one,
    first_conversions,
    first_known,
)
from convprob_spark.events.keys.columns import KEY, Key, number_keys
from convprob_spark.events.known_times import KNOWN, KnownTimes
from convprob_spark.events.orders.columns import OF_LINES, REFUND_WRITTEN, OrderColumns
from convprob_spark.events.orders.credit import Crediting
from convprob_spark.events.orders.ledger import LEDGER
from convprob_spark.events.orders.lines import Book, Entries
from convprob_spark.events.reader import CLICK, CONVERSION, FIRST_CONVERSION, EventReader, whole_micros
from convprob_spark.events.spec import Attribution
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.rules import EARLIEST, LATEST, NONE, UNREADABLE, delay_of_moment

MALFORMED, _WRITTEN = "malformed", "written"
_KNOWN_WRITTEN = "known_written"
_OF_CONVERSIONS = CONVERSION, _WRITTEN, MALFORMED, KNOWN, _KNOWN_WRITTEN, *OF_LINES


@dataclass(frozen=True)
class KeyedTable:
    table: Table
    key: Key


def join_events(clicks: KeyedTable, conversions: KeyedTable, reader: EventReader, rule: Attribution) -> Table:
    """Return an event for each click, with the first conversion that the attribution rule gives it."""
    return map_batches(_side_by_side(clicks, conversions, reader), partial(_join, reader, rule))


def later_orders(clicks: KeyedTable, conversions: KeyedTable, reader: EventReader, rule: Attribution) -> Floats:
    """Return the number and the net value of the orders that follow a credited order and count for no click."""
    totals = _side_by_side(clicks, conversions, reader).sum(partial(_later_orders, reader, rule))
    return np.zeros(2) if totals is None else totals


def _side_by_side(clicks: KeyedTable, conversions: KeyedTable, reader: EventReader) -> Table:
    rows = conversion_rows(conversions, reader.conversion, orders=reader.orders, known=reader.known)
    return click_rows(clicks, reader).union(rows).shuffle(HASH)


def click_rows(clicks: KeyedTable, reader: EventReader) -> Table:
    """Read the clicks and their keys, without their conversions."""
    selected = clicks.table.select({**reader.click_inputs, **clicks.key.inputs})
    return map_batches(selected, partial(_read_clicks, reader, clicks.key))


def conversion_rows(
    conversions: KeyedTable,
    column: TimeColumn,
    any_case: bool = False,
    orders: OrderColumns | None = None,
    known: KnownTimes | None = None,
) -> Table:
    """The rows that have a conversion or are malformed, with their keys."""
    inputs = {**conversions.key.inputs, CONVERSION: column.field.name}
    inputs |= {MALFORMED: BAD_LINE} if BAD_LINE in conversions.table.schema.names else {}
    inputs |= {} if orders is None else orders.inputs
    inputs |= {} if known is None else {KNOWN: known.column.field.name}
    reading = partial(_read_conversions, column, conversions.key, any_case, orders, known)
    return map_batches(conversions.table.select(inputs), reading)


def _read_clicks(reader: EventReader, key: Key, batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict(reader.read_clicks(batch) | key.read(batch))


def _read_conversions(
    column: TimeColumn,
    key: Key,
    any_case: bool,
    orders: OrderColumns | None,
    known: KnownTimes | None,
    batch: pa.RecordBatch,
) -> pa.RecordBatch:
    value = column.read(batch[CONVERSION])[0]
    if not column.is_delay:  # A time after 2200 is a placeholder or unreadable, whatever its click is.
        value = np.where(value >= LATEST, delay_of_moment(np.ones(len(value)), value), value)
    written = as_text(only_where(value < EARLIEST, batch[CONVERSION]))
    line = as_text(batch[MALFORMED]) if MALFORMED in batch.schema.names else pa.nulls(len(value), pa.string())
    value = np.where(np.asarray(line.is_valid()), UNREADABLE, value)
    arrays = {CONVERSION: pa.array(value), _WRITTEN: pc.coalesce(line, written), MALFORMED: line.is_valid()}
    arrays |= {} if orders is None else orders.read(batch, value)
    if known is not None:
        arrival = known.arrivals(value, batch[KNOWN])
        arrays |= {KNOWN: pa.array(arrival), _KNOWN_WRITTEN: as_text(only_where(arrival == UNREADABLE, batch[KNOWN]))}
    return pa.RecordBatch.from_pydict(arrays | key.read(batch, any_case)).filter(pa.array(value != NONE))


def read_book(batch: pa.RecordBatch, codes: Integers) -> Book:
    """Return the orders and refunds among the rows that ``conversion_rows`` made. ``codes`` numbers each row's key."""
    rows = np.flatnonzero(np.asarray(batch[CONVERSION].is_valid()) & (codes >= 0))
    time = np.asarray(batch[CONVERSION].take(rows))
    arrival = np.asarray(batch[KNOWN].take(rows)) if KNOWN in batch.schema.names else time
    return Book.of(batch, rows, codes[rows], time, arrival)


def _match(reader: EventReader, rule: Attribution, batch: pa.RecordBatch) -> tuple[dict[str, pa.Array], Crediting]:
    """Return the clicks' columns, and the first order of each."""
    codes, is_click = number_keys(batch[KEY]), np.asarray(batch[CONVERSION].is_null())
    own = batch.select([name for name in batch.schema.names if name not in (KEY, HASH, *_OF_CONVERSIONS)])
    book = read_book(batch, codes)
    if reader.is_orders_alone:
        is_click &= _starts_clock(reader, columns_of(own), np.where(is_click, codes, -1), book.orders)
    arrays = columns_of(own.filter(pa.array(is_click)))
    clicks, orders = Keyed(codes[is_click], np.asarray(arrays[CLICK])), Keyed(book.orders.key, book.orders.time)
    tie_breakers = partial(_tie_breakers, reader, arrays)
    if rule.is_exclusive:
        clicks = Keyed(np.where(_is_click(arrays), clicks.key, -1), clicks.time)
        credit = credit_one(clicks, orders, reader.conversion, rule, tie_breakers)
    else:
        credit = credit_every(clicks, orders, reader.conversion)
    return arrays, Crediting(clicks, book, credit, reader.conversion, rule, tie_breakers)


def _starts_clock(reader: EventReader, arrays: dict[str, pa.Array], key: Integers, orders: Entries) -> Mask:
    """In a table of orders alone, mark one line of each key's first order, and the faulty rows, which are reported."""
    time, first = numbers(arrays[CLICK]), np.full(key.max(initial=0) + 2, NONE)
    is_timed = np.isfinite(orders.time) & (orders.key < len(first) - 1)
    np.minimum.at(first, orders.key[is_timed], orders.time[is_timed])
    rows = np.flatnonzero((key >= 0) & (time == first[key]) & np.isfinite(time))
    rows = rows[np.lexsort([*reversed(_tie_breakers(reader, arrays, rows)), key[rows]])]
    is_marked = np.array(arrays["fault"].is_valid())
    is_marked[rows[np.diff(key[rows], prepend=-1) != 0]] = True
    return is_marked


def _join(reader: EventReader, rule: Attribution, batch: pa.RecordBatch) -> pa.RecordBatch:
    arrays, matched = _match(reader, rule, batch)
    orders, credit, columns = matched.book.orders, matched.credit, reader.orders
    conversions, rows = Keyed(orders.key, orders.time), np.append(orders.row, 0)
    for alias, column, values in (VALUE, columns.value, orders.amount), (MARGIN, columns.margin, orders.margin):
        if column is not None:
            arrays[alias] = pa.array(np.append(values, np.nan)[credit.source])
    if reader.has_history and not reader.conversion.is_delay:
        first_known_at = first_conversions(matched.clicks, conversions, reader.conversion, orders.arrival)
        arrays[FIRST_CONVERSION] = pa.array(first_known_at)
    arrays["preceded"] = pa.array(credit.preceded)
    if credit.followed is not None:
        arrays["followed"] = whole_micros(credit.followed)
    delay = credit.delay
    if reader.known is not None:
        first = first_known(matched.clicks, conversions, orders.arrival, credit, rule.window)
        written = batch[_KNOWN_WRITTEN].take(rows[first])
        arrays, delay = reader.until_known(arrays, delay, np.append(orders.arrival, NONE)[first], written)
    if columns.value is not None or rule.counts_all_orders:
        arrays[LEDGER] = matched.ledger(delay, reader.known).column(len(delay))
    if columns.refunds is not None:
        (click, order), line = matched.orders(), np.full(len(delay), -1)
        np.maximum.at(line, click, matched.book.faulty[order])
        fault = Fault.REFUND, line >= 0, batch[REFUND_WRITTEN].take(np.maximum(line, 0))
        arrays["fault"] = mark_faults([fault], len(delay), arrays["fault"])
    return reader.with_delays(arrays, delay, batch[_WRITTEN].take(rows[credit.source]))


def _later_orders(reader: EventReader, rule: Attribution, batch: pa.RecordBatch) -> Floats:
    matched = _match(reader, rule, batch)[1]
    book = matched.book
    counts = np.zeros(len(book.orders.key), bool)
    counts[matched.orders()[1]] = True
    is_later = ~counts & (np.maximum.accumulate(np.where(counts, book.orders.key, -1)) == book.orders.key)
    refunded = book.refunds.amount[np.append(is_later, False)[book.refunded]].sum()
    return np.array([is_later.sum(), as_counted(book.orders.amount[is_later]).sum() + refunded])


def _is_click(arrays: dict[str, pa.Array]) -> Mask:
    """Mark the real clicks. Malformed lines, totals rows and rows of weight 0 take no credit."""
    is_whole = is_whole_row(arrays["fault"])
    return is_whole & (numbers(arrays[WEIGHT]) != 0) if WEIGHT in arrays else is_whole


def _tie_breakers(reader: EventReader, arrays: dict[str, pa.Array], rows: Integers) -> list[Integers]:
    """Hash tied clicks. The covariates come first, so that a fit, its scores and its nowcast pick one winner."""

    def hashed(aliases: Iterable[str]) -> Integers:
        return hash_rows([arrays[alias].take(rows) for alias in aliases if alias in arrays], len(rows))

    covariates = [alias for alias in reader.covariates.inputs if alias != WEIGHT]
    return [hashed([CLICK, *covariates]), hashed([WEIGHT]), hashed(reader.carried)]
