"""Conversions kept in a table of their own, joined to the clicks by a key.

The join is a shuffle of both tables by the key's hash, and then one function on each batch. It adds and loses no click.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.engine.table import Table, columns_of, map_batches
from convprob_spark.ingest.decimals import has_decimal_commas, plain_codes
from convprob_spark.ingest.event_reader import CLICK, CONVERSION, EventReader
from convprob_spark.ingest.fields import BAD_LINE, find, wrong_type
from convprob_spark.ingest.hashing import HASH, hash_rows
from convprob_spark.ingest.text import as_text, is_one_of, only_where, trimmed
from convprob_spark.ingest.time_columns import TimeColumn
from convprob_spark.ingest.time_rules import EARLIEST, HOUR, LATEST, NONE, UNREADABLE, delay_of_moment

CONVERSIONS_TABLE = "the conversions table"
_KEY, _WRITTEN, _MALFORMED = "key", "written", "malformed"
_KEY_WARNINGS = (
    "of the conversions have no key, and so count for no click. Fill in their keys.",
    "of the clicks have no key, and so count as not converted. Fill in their keys.",
    "of the lines of the conversions table are malformed, and their conversions are lost. Mend them.",
    "of the conversions have a key that no click has, and do not count. That is to be expected if their clicks are "
    "older than the log; if not, check that both tables write the key alike.",
    "of the clicks have a duplicate key, and a conversion counts for every click before it that has its key. If "
    "they are copies, remove them; if the key is a user's, use one that names the click.",
    "of the conversions have a duplicate key. Each click counts only the first after it. If that is unexpected, "
    "check --key.",
)


@dataclass(frozen=True)
class KeyColumn:
    field: pa.Field

    @classmethod
    def of(cls, table: Table, name: str, description: str) -> "KeyColumn":
        field = find(table.schema, name, "--key", description)
        if pa.types.is_nested(field.type):
            raise wrong_type(field, "--key", "Name a column of text or numbers.")
        return cls(field)

    def read(self, values: pa.Array) -> dict[str, pa.Array]:
        """The key as text, so that 7, 7.0 and "7" match, and its hash. A missing key is null, and matches nothing."""
        text = _whole_floats(values) if pa.types.is_floating(values.type) else as_text(values)
        if not pa.types.is_integer(values.type):
            text = trimmed(plain_codes(text) if has_decimal_commas(self.field) else text)
            text = pc.replace_substring_regex(text, r"^(-?[0-9]+)\.0+$", r"\1")
            text = only_where(~is_one_of(text, ("", "null", "nan", "\\n")), text)
        # Rows without a key need not meet, so they are spread over the partitions.
        hashes = np.where(np.asarray(text.is_null()), np.arange(len(text)), hash_rows([text], len(text)))
        return {_KEY: text, HASH: pa.array(hashes)}


def _whole_floats(values: pa.Array) -> pa.Array:
    number = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
    is_whole = (number == np.rint(number)) & (np.abs(number) < 2.0**63)
    whole = pa.array(np.where(is_whole, number, 0).astype(np.int64), mask=~is_whole)
    return pc.coalesce(as_text(whole), as_text(values))


def join_events(clicks: Table, conversions: Table, key: str, reader: EventReader) -> Table:
    """The events of the clicks. Each has the first conversion with its key at or after it."""
    own_key = KeyColumn.of(clicks, key, "the log")
    selected = clicks.select({**reader.click_inputs, _KEY: own_key.field.name})
    rows = map_batches(selected, partial(_read_clicks, reader, own_key))
    both = rows.union(_conversion_rows(conversions, key, reader.conversion))
    return map_batches(both.shuffle(HASH), partial(_join, reader))


def key_warnings(clicks: Table, conversions: Table, key: str, column: TimeColumn) -> tuple[str, ...]:
    """What the join hides: conversions that count for no click, and keys that repeat."""
    own_key = KeyColumn.of(clicks, key, "the log")
    rows = map_batches(clicks.select({_KEY: own_key.field.name}), partial(_read_keys, own_key))
    totals = rows.union(_conversion_rows(conversions, key, column)).shuffle(HASH).sum(_count_keys)
    counts = () if totals is None else zip(totals, _KEY_WARNINGS, strict=True)
    return tuple(f"{total:,} {what}" for total, what in counts if total)


def _read_keys(key: KeyColumn, batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict(key.read(batch[_KEY]))


def _read_clicks(reader: EventReader, key: KeyColumn, batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict(reader.read_clicks(batch) | key.read(batch[_KEY]))


def _conversion_rows(conversions: Table, key: str, column: TimeColumn) -> Table:
    own_key = KeyColumn.of(conversions, key, CONVERSIONS_TABLE)
    inputs = {_KEY: own_key.field.name, CONVERSION: column.field.name}
    inputs |= {_MALFORMED: BAD_LINE} if BAD_LINE in conversions.schema.names else {}
    return map_batches(conversions.select(inputs), partial(_read_conversions, column, own_key))


def _read_conversions(column: TimeColumn, key: KeyColumn, batch: pa.RecordBatch) -> pa.RecordBatch:
    value = column.read(batch[CONVERSION])[0]
    if not column.is_delay:  # A time after 2200 is a placeholder or unreadable, whatever its click is.
        value = np.where(value >= LATEST, delay_of_moment(np.ones(len(value)), value), value)
    written = as_text(only_where(value < EARLIEST, batch[CONVERSION]))
    line = as_text(batch[_MALFORMED]) if _MALFORMED in batch.schema.names else pa.nulls(len(value), pa.string())
    value = np.where(np.asarray(line.is_valid()), UNREADABLE, value)
    arrays = {CONVERSION: pa.array(value), _WRITTEN: pc.coalesce(line, written), _MALFORMED: line.is_valid()}
    return pa.RecordBatch.from_pydict(arrays | key.read(batch[_KEY])).filter(pa.array(value != NONE))


def _key_codes(batch: pa.RecordBatch) -> tuple[Integers, Mask]:
    """A number for each row's key, which is -1 where it has none, and which rows are conversions."""
    codes = np.asarray(pc.dictionary_encode(batch[_KEY]).indices.fill_null(-1)).astype(np.int64)
    return codes, np.asarray(batch[CONVERSION].is_valid())


def _join(reader: EventReader, batch: pa.RecordBatch) -> pa.RecordBatch:
    codes, is_conversion = _key_codes(batch)
    clicks = columns_of(batch.filter(pa.array(~is_conversion)))
    for name in (_KEY, HASH, CONVERSION, _WRITTEN, _MALFORMED):
        del clicks[name]
    click, rows = np.asarray(clicks[CLICK]), np.flatnonzero(is_conversion & (codes >= 0))
    delay, source, preceded = np.full(len(click), NONE), np.zeros(len(click), np.int64), np.zeros(len(click), bool)
    value, column = np.asarray(batch[CONVERSION].take(rows)), reader.conversion
    for which, conversion in _candidates(codes[~is_conversion], click, codes[rows], value, column):
        found = column.delays(click[which], value[conversion])
        early = (found < 0) & (found > UNREADABLE)
        preceded[which[early]] = True
        better = ~early & (found < delay[which])  # An unreadable conversion wins: it may have been the earliest.
        delay[which[better]], source[which[better]] = found[better], rows[conversion[better]]
    return reader.with_delays(clicks | {"preceded": pa.array(preceded)}, delay, batch[_WRITTEN].take(source))


def _candidates(
    click_key: Integers, click: Floats, key: Integers, value: Floats, column: TimeColumn
) -> list[tuple[Integers, Integers]]:
    """Pairs of clicks and conversions that decide the join. A click is in five at most, however common its key is.

    They are the key's first conversion, and those next to each time at which ``TimeColumn.delays`` changes its rule.
    """
    times, rank = np.unique(value, return_inverse=True)
    size = len(times) + 1
    order = np.argsort(key * size + rank, kind="stable")
    places = (key * size + rank)[order]
    start, end = (np.searchsorted(places, (click_key + ahead) * size) for ahead in (0, 1))
    which = np.flatnonzero(end > start)
    start, end, pivot = start[which], end[which], np.zeros(len(which)) if column.is_delay else click[which]

    def first_from(moment: Floats) -> Integers:
        return np.searchsorted(places, click_key[which] * size + np.searchsorted(times, moment))

    at_click, in_grain = first_from(pivot), first_from(pivot - column.form.grain * 1e6 + 1)
    positions = start, in_grain - 1, first_from(pivot - HOUR), at_click - 1, at_click
    return [(which, order[np.clip(position, start, end - 1)]) for position in positions]


def _count_keys(batch: pa.RecordBatch) -> Integers:
    """A count for each of ``_KEY_WARNINGS``."""
    codes, is_conversion = _key_codes(batch)
    malformed = np.asarray(batch[_MALFORMED].fill_null(False))
    clicks, sales = (
        np.bincount(codes[rows] + 1, minlength=len(codes) + 1) for rows in (~is_conversion, is_conversion & ~malformed)
    )
    without_key = sales[0], clicks[0], malformed.sum()
    clicks, sales = clicks[1:], sales[1:]
    return np.array([*without_key, sales[clicks == 0].sum(), clicks[clicks > 1].sum(), sales[sales > 1].sum()])
