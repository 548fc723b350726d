"""Raw blocks: the log as it was read, before the as-of, the scaling or the vocabulary is known.

They are made from *event* batches, whose Arrow columns are:

- ``click``: microseconds since 1970, null where missing or unreadable;
- ``delay``: microseconds from the click to its conversion, null where there is none. Under ``--known-time`` it runs
  to the conversion's arrival in the log: see ``events.known_times``;
- ``fault``, optional: null, or a ``Fault.mark`` followed by the offending text;
- ``preceded``, optional: whether the click's key has a conversion from before the click;
- ``followed``, only under last-click attribution: microseconds until the key's next click, null where there is none;
- ``identity``, optional: a 64-bit hash that identifies the row;
- ``value`` and ``cost``, optional: see ``events.columns.amounts``. The value is that of the click's conversion;
- ``margin``, optional: the share of that value which is profit;
- ``ledger``, optional: the repeat orders and the refunds, as ``events.orders.ledger`` describes them;
- ``last_seen``, only for cohorts: the microseconds for which the table has followed the cohort, if it stops early;
- ``reported_clicks``, only for restated reports: the cohort's clicks, which its weight need not be;
- the grouping columns of declared outages, named by ``events.outages.group_aliases``;
- ``weight``, optional; and the covariates, named by ``Columns.aliases``.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark import kernels
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.backends.table import runs_of
from convprob_spark.durations import MICROS
from convprob_spark.events.cohorts.reporting import LAST_SEEN
from convprob_spark.events.columns.amounts import VALUE
from convprob_spark.events.columns.raw import Columns, RawCovariates
from convprob_spark.events.columns.values import LevelColumn, numbers
from convprob_spark.events.faults import Fault, SetAside
from convprob_spark.events.orders.ledger import Ledger
from convprob_spark.events.outages import Outage, affected

NEVER = 1 << 62
"""The delay of a click without a conversion."""


@dataclass(frozen=True)
class RawBlock:
    click: Integers
    delay: Integers
    weight: Floats | None
    covariates: RawCovariates
    identity: Integers | None = None
    set_aside: SetAside = field(default_factory=SetAside)
    preceded: int = 0
    fingerprint: int = 0
    followed: Integers | None = None
    amounts: Floats | None = None
    """The value of each click's conversion."""
    until: Integers | None = None
    """The microseconds from each click to its next declared outage: 0 during one, and ``NEVER`` if there is none."""
    ledger: Ledger | None = None
    """None if no click has a repeat order or a refund."""
    last_seen: Integers | None = None

    def known_age(self, age: Floats) -> Floats:
        """Cut each age in seconds to the time for which the click has been followed."""
        return age if self.last_seen is None else np.minimum(age, self.last_seen / MICROS)

    def take(self, rows: Mask) -> "RawBlock":
        """Return the chosen rows, without the block's counts and fingerprint."""
        optional = self.weight, self.identity, self.followed, self.amounts, self.until, self.last_seen
        weight, identity, followed, amounts, until, last_seen = (
            None if each is None else each[rows] for each in optional
        )
        required = self.click[rows], self.delay[rows], weight, self.covariates.take(rows)
        ledger = None if self.ledger is None else self.ledger.of_clicks(rows)
        return RawBlock(
            *required, identity, followed=followed, amounts=amounts, until=until, ledger=ledger, last_seen=last_seen
        )

    def subset(self, rows: Mask) -> "RawBlock":
        """Return the chosen rows as a block of a smaller log. They keep the whole block's fingerprint."""
        return replace(self.take(rows), fingerprint=self.fingerprint if rows.any() else 0)


def block_rows(columns: Columns) -> int:
    """The rows in a block: 65,536, or fewer if the block's dense part would be too large."""
    return max(1024, min(65_536, 4_000_000 // (1 + len(columns.numbers))))


def read_blocks(
    batches: Iterable[pa.RecordBatch], columns: Columns, as_of: int | None, outages: Sequence[Outage] = ()
) -> Iterator[RawBlock]:
    for batch in rebatch(batches, block_rows(columns)):
        yield _read_block(batch, columns, as_of, outages)


def rebatch(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    """Regroup the batches into batches of about ``rows`` rows."""
    slices = (batch.slice(start, rows) for batch in batches for start in range(0, batch.num_rows, rows))
    for run in runs_of(slices, rows):
        yield from pa.Table.from_batches(run).combine_chunks().to_batches()


def event_times(batch: pa.RecordBatch) -> tuple[Integers, Integers]:
    """Return the click times (0 where null) and the delays (``NEVER`` where null)."""
    return np.array(batch["click"].fill_null(0)), np.array(batch["delay"].fill_null(NEVER))


def event_followed(batch: pa.RecordBatch) -> Integers | None:
    return np.array(batch["followed"].fill_null(NEVER)) if "followed" in batch.schema.names else None


def followed_by(as_of: int, click: Integers, followed: Integers | None) -> Mask | None:
    """Mark the clicks that a later click had superseded by the as-of. None except under last-click attribution."""
    return None if followed is None else followed <= as_of - click


def screen(batch: pa.RecordBatch, columns: Columns, as_of: int | None) -> tuple[RawBlock, Mask, dict[Fault, Mask]]:
    """Return all the rows as a block, a mask of the usable rows, and a mask for each fault.

    Clicks after the as-of, and rows of weight 0, are in none of the masks.
    """
    as_of = NEVER - 1 if as_of is None else as_of
    click, delay = event_times(batch)
    weight = numbers(batch["weight"]) if "weight" in batch.schema.names else None
    covariates = RawCovariates.from_arrow(batch, columns)

    keep = (click <= as_of) | np.asarray(batch["click"].is_null())
    if weight is not None:
        keep &= weight != 0  # A row repeated no times.
    set_aside = SetAside()
    faulty: dict[Fault, Mask] = {}
    for fault, rows, example in _faults(batch, columns, delay, weight, covariates):
        rows = rows & keep
        if rows.any():
            converted = rows if fault.is_conversion else rows & (delay <= as_of - click) & (delay != NEVER)
            conversions = 0 if fault is Fault.TOTALS else int(converted.sum())
            set_aside += SetAside.of(fault, int(rows.sum()), conversions, example(int(rows.argmax())))
            faulty[fault] = rows | faulty.get(fault, False)
            keep &= ~rows
    identity = np.array(batch["identity"]).view(np.uint64) if "identity" in batch.schema.names else None
    followed, amounts = event_followed(batch), numbers(batch[VALUE]) if VALUE in batch.schema.names else None
    block = RawBlock(click, delay, weight, covariates, identity, set_aside, followed=followed, amounts=amounts)
    last_seen = np.array(batch[LAST_SEEN].fill_null(NEVER)) if LAST_SEEN in batch.schema.names else None
    return replace(block, ledger=Ledger.of(batch), last_seen=last_seen), keep, faulty


def _read_block(batch: pa.RecordBatch, columns: Columns, as_of: int | None, outages: Sequence[Outage]) -> RawBlock:
    whole, keep, _ = screen(batch, columns, as_of)
    if outages:
        whole = replace(whole, until=_until_outage(outages, batch, whole.click))
    block = whole if keep.all() else whole.take(keep)
    return replace(
        block,
        set_aside=whole.set_aside,
        preceded=int(np.asarray(batch["preceded"])[keep].sum()) if "preceded" in batch.schema.names else 0,
        fingerprint=_fingerprint(block),
    )


def _until_outage(outages: Sequence[Outage], batch: pa.RecordBatch, click: Integers) -> Integers:
    until = np.full(len(click), NEVER)
    for outage, rows in affected(outages, batch):
        np.minimum(until, np.maximum(outage.start - click, 0), out=until, where=rows & (click < outage.end))
    return until


def _faults(
    batch: pa.RecordBatch, columns: Columns, delay: Integers, weight: Floats | None, covariates: RawCovariates
) -> Iterator[tuple[Fault, Mask, Callable[[int], str]]]:
    """Yield each fault, its rows, and a function that describes one row. A row counts under its first fault."""
    if "fault" in batch.schema.names and batch["fault"].null_count < batch.num_rows:
        marks = batch["fault"].fill_null("")
        for fault in Fault:
            rows = np.asarray(pc.starts_with(marks, fault.mark))
            yield fault, rows, lambda row: marks[row].as_py()[1:]
    yield Fault.NO_CLICK, np.asarray(batch["click"].is_null()), lambda row: ""
    yield Fault.EARLY, delay < 0, lambda row: f"{-delay[row] / MICROS:g} s early"
    if weight is not None:
        yield Fault.WEIGHT, ~(np.isfinite(weight) & (weight >= 0)), lambda row: str(batch["weight"][row])

    def show_number(row: int) -> str:
        j = int(np.isinf(covariates.values[:, row]).argmax())
        if j >= len(columns.numeric):
            return f"a features vector that is infinite, or not of size {len(columns.features)}"
        return f"{columns.numeric[j]} = {batch[f'n{j}'][row]}"

    yield Fault.NUMBER, covariates.unusable(), show_number


def _fingerprint(block: RawBlock) -> int:
    """Hash the rows, whatever their order. The fingerprints of several blocks add up, modulo 2⁶⁴."""
    keys = np.zeros(len(block.click), np.uint64)
    kernels.mix_column(block.click.astype(np.float64), keys)
    keys |= np.uint64(1)
    columns = block.delay, *block.covariates.values, *map(_level_hashes, block.covariates.categories)
    total = int(keys.sum())
    for position, column in enumerate(columns if block.weight is None else (*columns, block.weight)):
        total += (2 * position + 3) * int(kernels.keyed_sum(kernels.plain(column.astype(np.float64, copy=False)), keys))
    return total % 2**64


def _level_hashes(column: LevelColumn) -> Floats:
    names = column.dictionary.cast(pa.string()).cast(pa.binary()).fill_null(b"").to_pylist()
    return kernels.look_up(np.array([*map(zlib.crc32, names), 0], np.float64), column.indices)
