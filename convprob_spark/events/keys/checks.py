"""Warnings about what a join hides: conversions that count for no click, and keys that repeat."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.additive import Additive, Greatest
from convprob_spark.arrays import Integers, Mask
from convprob_spark.backends.table import Table, map_batches
from convprob_spark.events.columns.hashing import HASH
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.keys.attribution import Keyed, credit_every
from convprob_spark.events.keys.columns import KEY, Key, number_keys, show_key
from convprob_spark.events.keys.join import MALFORMED, KeyedTable, conversion_rows, later_orders, read_book
from convprob_spark.events.orders.checks import OrderCounts
from convprob_spark.events.orders.columns import LINE_VALUE, ORDER_ID
from convprob_spark.events.reader import CLICK, CONVERSION, EventReader
from convprob_spark.events.spec import LogSpec
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.rules import click_of_moment

_CHOSEN = "chosen"
_HEAVY_SHARE, _HEAVY_ROWS, _HEAVY_RATIO = 0.01, 20, 10
"""A key is heavy if it has this share of a table's rows, this many rows, and this many times the mean of the others."""


@dataclass(frozen=True, order=True)
class _Commonest:
    """The key with the most rows. Adding two keeps the larger."""

    rows: int
    key: str

    def __add__(self, other: "_Commonest") -> "_Commonest":
        return max(self, other)


@dataclass(frozen=True)
class _TableCounts(Additive):
    without_key: int
    rows: int
    keys: int
    duplicates: int
    commonest: _Commonest | None

    @classmethod
    def of(cls, text: pa.Array, codes: Integers, rows: Mask) -> "_TableCounts":
        keyed = np.flatnonzero(rows & (codes >= 0))
        sizes, commonest = np.bincount(codes[keyed]), None
        if len(keyed):
            largest = keyed[sizes[codes[keyed]] == sizes.max()]
            commonest = _Commonest(int(sizes.max()), pc.max(text.take(largest)).as_py())
        duplicates = int(sizes[sizes > 1].sum())
        return cls(int(rows.sum()) - len(keyed), len(keyed), int(np.count_nonzero(sizes)), duplicates, commonest)

    def heavy_key(self, what: str, role: str = "key") -> Iterator[str]:
        if (top := self.commonest) is None:
            return
        usual = (self.rows - top.rows) / max(self.keys - 1, 1)
        if top.rows >= max(_HEAVY_SHARE * self.rows, _HEAVY_ROWS, _HEAVY_RATIO * usual):
            yield (
                f"The {role} {show_key(top.key)} holds {top.rows:,} of the {self.rows:,} {what}, which all count as "
                "one visitor's. If it stands for an unknown visitor, leave it out with --where, or make it empty."
            )


@dataclass(frozen=True)
class _KeyCounts(Additive):
    clicks: _TableCounts
    conversions: _TableCounts
    malformed: int
    unmatched: int
    other_case: int
    """The unmatched conversions whose key differs only in case from a click's."""
    other_case_example: Greatest[str] | None
    unmatched_example: Greatest[str] | None
    orders: OrderCounts | None


def key_warnings(
    clicks: KeyedTable, unfiltered: Table | None, conversions: KeyedTable, reader: EventReader, spec: LogSpec
) -> list[str]:
    """Return the warnings about the join's keys. This costs a pass, or two if clicks share conversions.

    ``unfiltered`` is the log before ``--where``, or None without that flag.
    """
    is_cohort = spec.conversion_count is not None  # A cohort's key repeats with each lag.
    columns = None if is_cohort else reader.orders
    rows = _key_rows(clicks.table, clicks.key, True).union(
        conversion_rows(conversions, reader.conversion, True, columns)
    )
    if unfiltered is not None:
        rows = rows.union(_key_rows(unfiltered, clicks.key, False))
    counts = rows.shuffle(HASH).sum(_count_keys)
    if counts is None:
        return []
    example = show_key(counts.other_case_example.value) if counts.other_case_example else ""
    lost = show_key(counts.unmatched_example.value) if counts.unmatched_example else "none"
    known = show_key(counts.clicks.commonest.key) if counts.clicks.commonest else "none"
    sharing = 0 if spec.attribution.is_exclusive or is_cohort or spec.is_orders_alone else counts.clicks.duplicates
    repeated = 0 if is_cohort or spec.attribution.counts_all_orders else counts.conversions.duplicates
    if counts.orders is not None and not counts.orders.has_several and (counts.orders.refunds or spec.order_id):
        repeated = 0  # The other rows of each key are its order's lines, copies and refunds.
    credited, counted = _credit_totals(clicks, conversions, reader, spec.attribution.window) if sharing else (0, 0)
    totals = {
        "of the conversions have no key, and so count for no click. Fill in their keys.": (
            counts.conversions.without_key
        ),
        "of the clicks have no key, and so count as not converted. Fill in their keys.": (
            counts.clicks.without_key * (not spec.is_orders_alone)
        ),
        "of the lines of the conversions table are malformed, and their conversions are lost. Mend them.": (
            counts.malformed
        ),
        f"of the conversions have a key that differs only in case from a click's, such as {example}, and do not count. "
        "If they are the same, write the key alike in both tables.": counts.other_case,
        "of the conversions have a key that no click has, and do not count. That is to be expected if their clicks are "
        f"older than the log; if not, check that both tables write the key alike. One of them has {lost}, and a click "
        f"has {known}.": counts.unmatched - counts.other_case,
        "of the clicks have a duplicate key, and a conversion counts for every click before it that has its key: "
        f"{credited:,} conversions count as {counted:,}. If the clicks are copies, remove them; if the key is a "
        "visitor's, pass --attribution last-click or first-click.": sharing,
        "of the conversions have a duplicate key. Each click counts only the first after it. If that is unexpected, "
        "check --key, or choose one kind of conversion with --conversion-where. If they are repeat orders, "
        "--orders all counts them.": repeated,
    }
    warnings = [f"{total:,} {what}" for what, total in totals.items() if total]
    heavy = [] if spec.is_orders_alone else list(counts.clicks.heavy_key("clicks"))
    heavy += counts.conversions.heavy_key("conversions")
    if is_cohort:
        return warnings
    if reader.conversion_value is not None and repeated:
        orders, value = later_orders(clicks, conversions, reader, spec.attribution)
        later = (
            f"A click is worth its first order, and rows with the same key and time add up to one order. {orders:,.0f} "
            f"later orders, worth {value:,.2f} in all, are in no click's value."
            + " To count those within the window, pass --orders all."
            * bool(orders)
        )
        warnings.append(later)
    if counts.orders is not None:
        warnings += counts.orders.warnings(spec.order_id is not None)
    return warnings + heavy


def user_warnings(clicks: KeyedTable) -> tuple[str, ...]:
    """Warn of clicks without a user, and of a user with suspiciously many clicks. This costs a pass."""
    counts = _key_rows(clicks.table, clicks.key, True).shuffle(HASH).sum(_count_users)
    if counts is None:
        return ()
    anonymous = f"{counts.without_key:,} of the clicks have nothing in --user, so their history counts as missing."
    return (*([anonymous] if counts.without_key else []), *counts.heavy_key("clicks", "user"))


def _count_users(batch: pa.RecordBatch) -> _TableCounts:
    return _TableCounts.of(batch[KEY], number_keys(batch[KEY]), np.ones(batch.num_rows, bool))


def _credit_totals(clicks: KeyedTable, conversions: KeyedTable, reader: EventReader, window: int) -> tuple[int, int]:
    """Count the conversions that count for some click, and the clicks that they count for."""
    selected = clicks.table.select({CLICK: reader.click.field.name, **clicks.key.inputs})
    rows = map_batches(selected, partial(_read_times, reader.click, clicks.key))
    both = rows.union(conversion_rows(conversions, reader.conversion)).shuffle(HASH)
    return both.sum(partial(_count_credit, reader.conversion, window)) or (0, 0)


def _read_times(column: TimeColumn, key: Key, batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict(
        {CLICK: pa.array(click_of_moment(column.read(batch[CLICK])[0]))} | key.read(batch)
    )


def _count_credit(column: TimeColumn, window: int, batch: pa.RecordBatch) -> tuple[int, int]:
    codes, clicks, conversions = number_keys(batch[KEY]), numbers(batch[CLICK]), numbers(batch[CONVERSION])
    usable = ((times, np.isfinite(times) & (codes >= 0)) for times in (clicks, conversions))
    one, other = (Keyed(codes[rows], times[rows]) for times, rows in usable)
    credit = credit_every(one, other, column)
    sources = credit.source[(credit.delay >= 0) & (credit.delay <= window)]
    return len(np.unique(sources)), len(sources)


def _key_rows(table: Table, key: Key, is_chosen: bool) -> Table:
    return map_batches(table.select(key.inputs), partial(_read_keys, key, is_chosen))


def _read_keys(key: Key, is_chosen: bool, batch: pa.RecordBatch) -> pa.RecordBatch:
    chosen = pa.array(np.full(batch.num_rows, is_chosen))
    return pa.RecordBatch.from_pydict(key.read(batch, any_case=True) | {_CHOSEN: chosen})


def _count_keys(batch: pa.RecordBatch) -> _KeyCounts:
    text, codes = batch[KEY], number_keys(batch[KEY])
    is_click, malformed = np.asarray(batch[CONVERSION].is_null()), np.asarray(batch[MALFORMED].fill_null(False))
    is_conversion = ~is_click & ~malformed
    has_click = np.bincount(codes[is_click] + 1, minlength=len(codes) + 1) > 0
    unmatched = is_conversion & (codes >= 0) & ~has_click[codes + 1]
    other_case = lost = text.filter(pa.array(unmatched))
    if len(other_case):
        lowered = pc.utf8_lower(text.filter(pa.array(is_click)))
        is_known = pc.is_in(pc.utf8_lower(lost), lowered)
        other_case, lost = lost.filter(is_known), lost.filter(pc.invert(is_known))
    return _KeyCounts(
        _TableCounts.of(text, codes, np.asarray(batch[_CHOSEN].fill_null(False))),
        _TableCounts.of(text, codes, is_conversion),
        int(malformed.sum()),
        int(unmatched.sum()),
        len(other_case),
        Greatest(pc.max(other_case).as_py()) if len(other_case) else None,
        Greatest(pc.max(lost).as_py()) if len(lost) else None,
        OrderCounts.of(read_book(batch, codes)) if {LINE_VALUE, ORDER_ID} & {*batch.schema.names} else None,
    )
