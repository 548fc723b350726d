"""Read one table of spend into rows that are alike for every layout, and leave out its totals."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Mask
from convprob_spark.backends.table import Table
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.columns.amounts import COST, as_counted
from convprob_spark.events.columns.hashing import HASH, hash_rows
from convprob_spark.events.columns.names import folded
from convprob_spark.events.columns.text import as_text, is_one_of, matching, only_where, trimmed
from convprob_spark.events.columns.types import to_plain, type_name
from convprob_spark.events.faults import BARE_TOTAL, Fault, line_faults
from convprob_spark.events.times.rules import click_of_moment
from convprob_spark.nowcast.calendar import NO_DAY
from convprob_spark.nowcast.grouping import Grouping, Key, as_group_names, day_of
from convprob_spark.nowcast.spend.layout import DOWNLOADED, END, START, Layout

IDENTITY, FILE, PROBLEM = "identity", "file", "problem"
_BLANK = ("", "-", "--", "–", "—")
_DATE = (
    r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2}(\d\d)?\b"
    r"|\pL{3,9}\.? \d\d?, \d{4}|\d\d? \pL{3,9}\.? \d{4})"
)
_NUMBER = r"^[^\pL\d]{0,3}[\d\s.,'%eE+-]*[^\pL\d]{0,3}$"
_ID = re.compile(r"(\b|_)(id|hour|number|no)(\b|_)|[a-z]I[dD]\b", re.IGNORECASE)
_MOST_LEVELS = 4
"""A table may have totals at this many levels, such as each campaign, each day and the account."""


@dataclass(frozen=True)
class Survey(Additive):
    """What a table's cells look like, apart from its labelled totals."""

    labelled: int
    undated: int
    """The rows without a date whose first cell starts with a word like Total. They may be labelled too."""
    blank: dict[str, Floats]
    """For each column, the number and the cost of the rows where it is blank, and then of the others."""
    kinds: dict[str, Floats]
    """For each column, how many of its filled cells are dates, and how many are numbers."""
    currencies: dict[str, int]

    def totals(self) -> dict[str, int]:
        """Return the columns whose blank rows are totals, with their number. They cost what the other rows do."""
        found = {}
        for alias, (rows, cost, others, other_cost) in self.blank.items():
            times = round(cost / other_cost) if other_cost > 0 else 0
            is_sum = 1 <= times <= _MOST_LEVELS and abs(cost - times * other_cost) <= 0.005 * times * (
                1 + np.sqrt(others)
            )
            # An account's total may include campaigns that the report leaves out.
            is_account = rows == 1 and others >= 10 and cost >= other_cost > 0
            if (is_sum and rows <= times * others and others > 1) or is_account:
                found[alias] = int(rows)
        return found

    def mostly(self, kind: int) -> list[str]:
        return [alias for alias, counts in self.kinds.items() if counts[kind] > 0.9 * self.blank[alias][2]]


@dataclass(frozen=True)
class TableReader:
    layout: Layout
    grouping: Grouping
    file: int
    blank_in_totals: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    """The columns that say what a row is about. The others hold its figures."""

    @classmethod
    def of(
        cls, table: Table, layout: Layout, grouping: Grouping, file: int
    ) -> tuple["TableReader", Survey | None, int]:
        """Survey the table in one pass. Also return how many of its rows are totals."""
        reader = cls(layout, grouping, file)
        if (survey := table.select(layout.inputs(table.schema)).sum(reader.survey)) is None:
            return reader, None, 0
        others = [alias for alias in layout.others if alias not in layout.keys and not reader._is_stamp(alias)]
        if START not in layout.times and (
            dates := [layout.others[each] for each in others if each in survey.mostly(0)]
        ):
            raise InputError(
                f"--spend has dates in {listing(dates)}, and without them every row would count, whatever its date. "
                "Name the column of the spend's dates with --spend-date. If it has none, remove these columns."
            )
        # A connector's own columns, such as the id of each row that it wrote, start with an underscore.
        names = [each for each in others if not layout.others[each].startswith("_")]
        names = [each for each in names if each not in survey.mostly(1) or _ID.search(layout.others[each])]
        totals = {alias: rows for alias, rows in survey.totals().items() if alias in (*layout.keys, *names, START)}
        reader = replace(reader, blank_in_totals=tuple(totals), names=tuple(names))
        return reader, survey, max(survey.labelled + max(totals.values(), default=0), survey.undated)

    def _is_stamp(self, alias: str) -> bool:
        return DOWNLOADED in self.layout.times and self.layout.others[alias] == self.layout.times[DOWNLOADED].field.name

    def _moments(self, batch: pa.RecordBatch, role: str) -> Floats:
        column = self.layout.times.get(role)
        return np.zeros(batch.num_rows) if column is None else click_of_moment(column.read(batch[role])[0])

    def _cells(self, batch: pa.RecordBatch) -> dict[str, pa.Array]:
        aliases = [*self.layout.others, *[START] * (START in self.layout.times)]
        return {alias: trimmed(as_text(batch[alias])).fill_null("") for alias in aliases}

    def _labelled(self, batch: pa.RecordBatch, cells: dict[str, pa.Array]) -> tuple[Mask, Mask, Mask]:
        """Mark the rows with a label like "Total: Account" in any column, the undated totals, and malformed lines."""
        none = np.zeros(batch.num_rows, bool)
        faults = {fault: rows for fault, rows, _ in line_faults(batch, np.isinf(self._moments(batch, START)))}
        is_undated = faults.get(Fault.TOTALS, none) & (START in self.layout.times)
        is_labelled = np.any([none, *(matching(text, BARE_TOTAL) for text in cells.values())], axis=0)
        return is_labelled, is_undated, faults.get(Fault.LINE, none) & ~is_labelled & ~is_undated

    def survey(self, batch: pa.RecordBatch) -> Survey:
        cells = self._cells(batch)
        is_total, is_undated, _ = self._labelled(batch, cells)
        cost, blank, kinds = as_counted(self.layout.cost.read(batch[COST]))[~is_total], {}, {}
        currencies: dict[str, int] = {}
        for alias, text in cells.items():
            text = text.filter(pa.array(~is_total))
            is_blank = is_one_of(text, _BLANK)
            blank[alias] = np.array([is_blank.sum(), cost @ is_blank, (~is_blank).sum(), cost @ ~is_blank])
            filled = text.filter(pa.array(~is_blank))
            kinds[alias] = np.array([matching(filled, pattern).sum() for pattern in (_DATE, _NUMBER)], float)
            if "currency" in folded(self.layout.others.get(alias, "")):
                codes = filled.filter(pa.array(matching(filled, "^[A-Za-z]{3}$")))
                currencies |= dict.fromkeys(pc.utf8_upper(codes).unique().to_pylist(), 1)
        return Survey(int(is_total.sum()), int(is_undated.sum()), blank, kinds, currencies)

    def read(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Return the keys, the first and the last day, the cost and any problem of the rows that are spend."""
        cells, cost = self._cells(batch), self.layout.cost.read(batch[COST])
        is_labelled, is_undated, is_malformed = self._labelled(batch, cells)
        is_total, start, end = is_labelled | is_undated, self._moments(batch, START), self._moments(batch, END)
        for alias in self.blank_in_totals:
            is_total = is_total | is_one_of(cells[alias], _BLANK)
        is_spend = is_malformed | (~is_total & ~(np.isinf(start) & np.isnan(cost)))
        is_unusable = (
            is_malformed
            | np.isinf(start)
            | np.isinf(end)
            | np.isinf(cost)
            | ((end < start) & (END in self.layout.times))
        )
        rows, problem = np.flatnonzero(is_spend), None
        if len(bad := np.flatnonzero(is_spend & is_unusable)):
            shown = [batch[name][bad[0]].as_py() or "" for name in (START, END, COST) if name in batch.schema.names]
            problem = (
                f"--spend has a row that is malformed, or whose date or cost cannot be read: {listing(shown)}. Fix it, "
                "or pass --spend-time-format or --spend-decimal. Dates are best written like 2024-03-01."
            )
        keys = {}
        for alias, key in self.grouping.series.keys.items():
            try:
                keys[alias] = _as_key(batch[alias].take(rows), key)
            except InputError as error:
                keys[alias], problem = pa.nulls(len(rows), key.kind), problem or str(error)

        def days(role: str, moments: Floats) -> pa.Array:
            dates = day_of(np.where(np.isinf(moments), 0, moments), self.grouping.zone)
            return pa.array(np.where(role in self.layout.times, dates, NO_DAY)[rows])

        first = days(START, start)
        identity = hash_rows([pa.array(start[rows]), *(cells[alias].take(rows) for alias in self.names)], len(rows))
        arrays = {START: first, END: days(END, end), COST: pa.array(cost[rows]), IDENTITY: pa.array(identity)}
        arrays |= {
            DOWNLOADED: pa.array(self._moments(batch, DOWNLOADED)[rows]),
            FILE: pa.array(np.full(len(rows), self.file)),
        }
        arrays[PROBLEM] = only_where(np.arange(len(rows)) < (problem is not None), pa.repeat(problem or "", len(rows)))
        return pa.RecordBatch.from_pydict(
            keys | arrays | {HASH: pa.array(hash_rows([first, *keys.values()], len(rows)))}
        )


def _as_key(values: pa.Array, key: Key) -> pa.Array:
    """Give a column of the spend the type that it has among the clicks."""
    values = to_plain(values)
    try:
        if key.kind == pa.string():
            return as_group_names(as_text(values))
        return (trimmed(values) if values.type == pa.string() else values).cast(key.kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"Column {quote(key.name)} is of type {type_name(key.kind)} among the clicks, and --spend has a value "
            f"that is not ({quote(error, 200)}). Write it alike in both tables."
        ) from error
