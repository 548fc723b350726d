"""The few rows of a nowcast that the budget page shows, picked by sums of a bounded size.

Each distinct table is read once, however many groups it has.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.additive import Additive, add
from convprob_spark.backends.table import columns_of, map_batches
from convprob_spark.durations import DAY, EPOCH, MICROS
from convprob_spark.events.columns.hashing import HASH, hash_rows
from convprob_spark.nowcast.grouping import PERIOD_DAYS
from convprob_spark.nowcast.verdicts import NONE_PENDING, Verdict
from convprob_spark.report.budget.data import BudgetReport, GroupTable
from convprob_spark.report.budget.targets import floats

Row = Mapping[str, Any]
PERIOD, PRIORITY = "period", "priority"
VERDICT, CAVEAT, LOST = "verdict", "caveat", "lost"
PAST_PERIODS = 3
"""How many periods of arrivals are shown before the current one."""
MAX_ROWS, MAX_CARDS, MAX_CHARTS, MAX_PERIODS = 500, 12, 12, 60
RECENT_DAYS = 62
"""The charts show the groups that were largest in these last days, or in the last period if it is longer."""
_TOTALLED = ("clicks", "conversions", "expected_conversions", "value", "expected_value", "cost")
_VERDICTS = {verdict.text: verdict for verdict in Verdict}


@dataclass(frozen=True)
class Largest:
    """The first ``limit`` rows: by ``PRIORITY`` if they have one, then the latest, then the largest."""

    rows: pa.Table
    limit: int
    count: int
    """The number of rows before the cut."""

    @classmethod
    def of(cls, rows: pa.Table, limit: int, count: int | None = None) -> "Largest":
        ranking = PRIORITY, PERIOD, "cost", "clicks", "expected_conversions", HASH
        order = [(name, "descending") for name in ranking if name in rows.schema.names]
        return cls(rows.take(pc.sort_indices(rows, order)[:limit]), limit, rows.num_rows if count is None else count)

    def __add__(self, other: "Largest") -> "Largest":
        return Largest.of(pa.concat_tables([self.rows, other.rows]), self.limit, self.count + other.count)


@dataclass(frozen=True)
class Latest:
    """The rows of the latest period, or all of them in a table without periods. A young period is a last resort."""

    day: int
    """The period's first day, in days since 1970."""
    is_young: bool
    """Whether the period has hardly begun."""
    verdicts: dict[Verdict, Largest]
    totals: dict[str, float]

    def __add__(self, other: "Latest") -> "Latest":
        if self.day != other.day:
            return max(self, other, key=lambda latest: (not latest.is_young, latest.day))
        return Latest(self.day, self.is_young, add(self.verdicts, other.verdicts), add(self.totals, other.totals))


@dataclass(frozen=True)
class Series:
    """One group's latest periods, in order."""

    size: tuple[float, ...]
    """Recent cost, recent clicks, all clicks, and a hash that breaks ties."""
    rows: pa.Table
    periods: int
    """The number of periods before the cut."""


@dataclass(frozen=True)
class Timelines:
    largest: list[Series]
    count: int

    def __add__(self, other: "Timelines") -> "Timelines":
        both = sorted([*self.largest, *other.largest], key=lambda series: series.size, reverse=True)
        return Timelines(both[:MAX_CHARTS], self.count + other.count)


@dataclass(frozen=True)
class BudgetSums(Additive):
    """The rows that the page shows from each table of a ``BudgetReport``, or None where there are none.

    A row has its keys under ``key_aliases``, its period under ``PERIOD``, and a ``HASH`` of its keys.
    """

    groups: Largest | None = None
    judged: Latest | None = None
    timeline: Timelines | None = None
    compared: Largest | None = None


def key_aliases(keys: Sequence[str]) -> list[str]:
    return [f"key{j}" for j in range(len(keys))]


def aliases(source: GroupTable) -> dict[str, str]:
    """Map the names that the rows have here to the table's own, so that no key can be mistaken for a figure."""
    keys = dict(zip(key_aliases(source.keys), source.keys, strict=True))
    return keys | {name: name for name in source.figures} | ({} if source.period is None else {PERIOD: source.period})


def verdict_of(row: Row) -> Verdict:
    return _VERDICTS[row[VERDICT]]


def with_hash(batch: pa.RecordBatch) -> pa.RecordBatch:
    keys = [batch[name] for name in batch.schema.names if name.startswith("key")]
    hashes = hash_rows([*keys, *(key.is_null() for key in keys)], batch.num_rows)  # Null and "" are two groups.
    return pa.RecordBatch.from_pydict(columns_of(batch) | {HASH: pa.array(hashes)})


def local_date(arrivals: Sequence[Row], as_of: int) -> date:
    """Return a date in the as-of's period.

    Periods are in the fit's time zone, which may be a day off UTC. The rows settle that: a period with conversions
    has begun, and one with pending conversions has not ended.
    """
    utc = (EPOCH + timedelta(microseconds=as_of)).date()
    first_open = min([utc, *(row[PERIOD] for row in arrivals if row["pending"] > NONE_PENDING)])
    return max(first_open, utc - timedelta(1), *(row[PERIOD] for row in arrivals if row["conversions"]))


def summarise(report: BudgetReport) -> BudgetSums:
    recent_days = max(RECENT_DAYS, PERIOD_DAYS[report.timeline.period or "day"])
    parts: dict[str, Callable[[pa.Table], Any]] = {
        "groups": partial(Largest.of, limit=MAX_ROWS),
        "judged": partial(_latest, report.young_period),
        "timeline": partial(_timelines, report.as_of // (DAY * MICROS) - recent_days),
    }
    parts |= {} if report.compared is None else {"compared": partial(Largest.of, limit=MAX_ROWS)}
    total = BudgetSums()
    while parts:
        source: GroupTable = getattr(report, next(iter(parts)))
        shared = {name: parts.pop(name) for name in list(parts) if _is_same(getattr(report, name), source)}
        total = add(total, _read(source, shared))
    return total


def _is_same(one: GroupTable, other: GroupTable) -> bool:
    return one.table is other.table and (one.keys, one.period) == (other.keys, other.period)


def _read(source: GroupTable, parts: dict[str, Callable[[pa.Table], Any]]) -> BudgetSums | None:
    columns = {alias: name for alias, name in aliases(source).items() if alias != "as_of"}
    table = map_batches(source.table.select(columns), with_hash)
    if "timeline" in parts:  # A group's size is known only where all its periods are together.
        table = table.shuffle(HASH)
    return table.sum(partial(_batch_sums, parts))


def _batch_sums(parts: dict[str, Callable[[pa.Table], Any]], batch: pa.RecordBatch) -> BudgetSums | None:
    rows = pa.table(columns_of(batch))
    rows = rows.filter((floats(rows, "clicks") != 0) | (floats(rows, "cost") > 0))  # The rest were all set aside.
    if not rows.num_rows:
        return None
    return BudgetSums(**{name: summary(rows) for name, summary in parts.items()})


def _days(rows: pa.Table) -> np.ndarray:
    return np.asarray(rows[PERIOD].cast(pa.int32()))


def _latest(young_period: int | None, rows: pa.Table) -> Latest | None:
    day = 0
    if PERIOD in rows.schema.names:
        rows = rows.filter(rows[PERIOD].is_valid())
        if not rows.num_rows:
            return None
        days = _days(rows)
        day = max(np.unique(days).tolist(), key=lambda start: (start != young_period, start))
        rows = rows.filter(days == day)
    texts = rows[VERDICT] if VERDICT in rows.schema.names else pa.repeat(Verdict.UNKNOWN.text, rows.num_rows)
    verdicts = {
        _VERDICTS[text.as_py()]: Largest.of(rows.filter(pc.equal(texts, text)), MAX_CARDS) for text in texts.unique()
    }
    totals = {name: float(np.nansum(floats(rows, name))) for name in _TOTALLED if name in rows.schema.names}
    return Latest(day, day == young_period, verdicts, totals)


def _timelines(recent_from: int, rows: pa.Table) -> Timelines | None:
    rows = rows.filter(rows[PERIOD].is_valid()).sort_by(PERIOD)
    if not rows.num_rows:
        return None
    hashes, group = np.unique(np.asarray(rows[HASH]), return_inverse=True)
    is_recent, clicks, cost = _days(rows) >= recent_from, floats(rows, "clicks"), np.nan_to_num(floats(rows, "cost"))
    clicks = np.where(np.isnan(clicks), floats(rows, "conversions"), clicks)  # Some reports have no clicks.
    sizes = [*(np.bincount(group, part) for part in (cost * is_recent, clicks * is_recent, clicks)), hashes]

    def series(index: int) -> Series:
        members = np.flatnonzero(group == index)
        return Series(tuple(size[index].item() for size in sizes), rows.take(members[-MAX_PERIODS:]), len(members))

    return Timelines([series(index) for index in np.lexsort(sizes[::-1])[::-1][:MAX_CHARTS]], len(hashes))
