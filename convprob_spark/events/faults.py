"""Rows that cannot be used: why, how many, and when they are too many.

This module finds malformed lines and totals rows. ``events.reader`` and ``events.blocks.raw`` find the other faults.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.additive import Additive, Least
from convprob_spark.arrays import Mask
from convprob_spark.errors import InputError, quote
from convprob_spark.events.columns.fields import ALL_VALUES, BAD_LINE, UNTYPED, note
from convprob_spark.events.columns.text import as_mask, as_text, matching, only_where


class Fault(Enum):
    """Why a row is set aside: the reason, and its remedy."""

    LINE = ("malformed line", "Mend these lines, or check --sep and --columns.")
    CLICK = ("unreadable click time", "Fix them, or pass --time-format or --time-unit.")
    CONVERSION = ("unreadable conversion time", "Fix them, or pass --time-format or --time-unit.")
    NO_CLICK = ("no click time", "Fill them in, or leave them out with --where.")
    EARLY = (
        "conversion before its click",
        "If the column holds delays, use --conversion-delay; if the times are local, pass --timezone.",
    )
    WEIGHT = ("missing, negative or unreadable weight", "A weight is a number, 0 or more.")
    NUMBER = ("unreadable or infinite number", "Fix them, pass --decimal, or name the column in --categorical.")
    UNIT = ("delay in an unknown unit", "The click times are not in seconds, so pass --delay-unit.")
    DAY_MONTH = (
        "date whose day and month cannot be told apart",
        "Pass --time-format, like 'd/M/yyyy H:mm' or 'M/d/yyyy H:mm'.",
    )
    TOTALS = ("totals row", "It is not a click.")
    COHORT = (
        "cohort whose rows disagree or repeat",
        "Name every column that tells one cohort from another in --key, such as the date and each covariate.",
    )
    COUNT = (
        "cohort with an unusable count, or more conversions than clicks",
        "Check --conversion-count, which must not be a running total, and --weight. If a click has several kinds of "
        "conversion, pass --conversion-where.",
    )
    KNOWN = ("unreadable known time", "Write them like the conversion times, or leave them empty.")
    REFUND = (
        "refund that is unreadable, has no time, or does not follow an order",
        "Give each refund a time at or after its order's. Leave --refund-time and --refund-value empty for none.",
    )
    SNAPSHOT = (
        "download time that is missing, unreadable or before the row's own date",
        "Check --snapshot-time. If it is written unlike the dates, pass --conversion-time-format.",
    )
    RUNNING_TOTAL = ("negative or unreadable running total", "Check --conversion-count, or pass --decimal.")

    def __init__(self, reason: str, remedy: str) -> None:
        self.reason, self.remedy = reason, remedy

    @property
    def mark(self) -> str:
        """The character that identifies the fault in an event's ``fault`` column."""
        return chr(ord("1") + list(Fault).index(self))

    @property
    def is_conversion(self) -> bool:
        """Whether every row with this fault may be a conversion."""
        return self.name in ("CONVERSION", "EARLY", "UNIT", "DAY_MONTH", "COUNT", "KNOWN", "REFUND")


@dataclass(frozen=True)
class SetAside(Additive):
    rows: dict[Fault, int] = field(default_factory=dict)
    examples: dict[Fault, Least[str]] = field(default_factory=dict)
    conversions: int = 0
    """How many of the rows were, or may have been, conversions."""

    @classmethod
    def of(cls, fault: Fault, rows: int, conversions: int, example: str) -> "SetAside":
        return cls({fault: rows}, {fault: Least(example[:200])}, conversions)

    @property
    def total(self) -> int:
        """Count the rows that may have been clicks: all but the totals rows."""
        return sum(count for fault, count in self.rows.items() if fault is not Fault.TOTALS)

    def counts(self) -> dict[str, int]:
        return {fault.reason: self.rows[fault] for fault in Fault if fault in self.rows}

    def describe(self, fault: Fault, sources: dict[Fault, str]) -> str:
        example = self.examples[fault].value
        column = f" in column {quote(sources[fault])}" if fault in sources else ""
        shown = f", for example {quote(example)}" if example else ""
        return f"{self.rows[fault]:,} x {fault.reason}{column}{shown}. {fault.remedy}"

    def check(self, bad: int, good: int, what: str, most: float, sources: dict[Fault, str]) -> None:
        """Raise if the share of bad rows is above ``most``. A single bad row raises only if there is no good one."""
        if bad > most * (bad + good) and (bad > 1 or good == 0):
            reasons = "".join(f"\n  {self.describe(fault, sources)}" for fault in Fault if fault in self.rows)
            raise InputError(
                f"{bad:,} of {bad + good:,} {what} cannot be used:{reasons}\n"
                f"To fit without them, raise --max-bad-share (now {most:g})."
            )


FIRST_CELLS = 50
"""A row's label is its first filled cell among this many."""

_LINE, _LABEL, _FIRST = "bad_line", "label", "first_cell"
_TOTAL = r"(?i)^[^\pL\pN_]*((grand |sub)?totals?|sum|summe|gesamt(summe|ergebnis)?|totaa?le?|totalt|итого|合计|合計)"
_TOTALS = _TOTAL + r"(\PL|$)"
BARE_TOTAL = _TOTAL + r"\s*([:(]|$|of \d)"
"""A label like "Total", "Total: Account" or "Total of 3 results", but not a name like "Total Gym"."""


def line_inputs(schema: pa.Schema, with_totals: bool = True) -> dict[str, str | tuple[str, ...]]:
    """The columns that ``line_faults`` needs. Only a text file has any."""
    inputs: dict[str, str | tuple[str, ...]] = {_LINE: BAD_LINE} if BAD_LINE in schema.names else {}
    cells = [field for field in schema if note(field, UNTYPED) and field.type == pa.string()][:FIRST_CELLS]
    if cells and with_totals:
        inputs[_LABEL] = tuple(field.name for field in cells)
        if note(cells[0], ALL_VALUES):
            inputs[_FIRST] = cells[0].name
    return inputs


def line_faults(batch: pa.RecordBatch, untimed: Mask) -> list[tuple[Fault, Mask, pa.Array | None]]:
    """Find malformed lines and totals rows.

    A row that starts with a word like Total is a totals row if it is ``untimed``, or if the word is in a column of
    numbers or times. Elsewhere the word could be a campaign's name.
    """
    names, faults = batch.schema.names, []
    if _LABEL in names:
        totals = matching(only_where(untimed, batch[_LABEL]), _TOTALS)
        if _FIRST in names:
            first = batch[_FIRST]
            totals = totals | matching(only_where(~as_mask(pc.ascii_is_decimal(first)), first), _TOTALS)
        faults.append((Fault.TOTALS, totals, None))
    if _LINE in names:
        faults.append((Fault.LINE, np.asarray(batch[_LINE].is_valid()), batch[_LINE]))
    return faults


def mark_faults(
    faults: Iterable[tuple[Fault, Mask, pa.Array | None]], rows: int, earlier: pa.Array | None = None
) -> pa.Array:
    """Build the events' ``fault`` column: the mark of each row's first fault, and then the offending value."""
    marks = pa.nulls(rows, pa.string()) if earlier is None else as_text(earlier)
    for fault, faulty, values in faults:
        if faulty.any():
            text = "" if values is None else as_text(only_where(faulty, values)).fill_null("")
            marks = pc.coalesce(marks, pc.if_else(faulty, pc.binary_join_element_wise(fault.mark, text, ""), None))
    return marks


def is_whole_row(marks: pa.Array) -> Mask:
    """False for a totals row, and for a line that could not be split, whose values may be in the wrong columns."""
    if marks.null_count == len(marks):
        return np.ones(len(marks), bool)
    return ~(as_mask(pc.starts_with(marks, Fault.TOTALS.mark)) | as_mask(pc.starts_with(marks, Fault.LINE.mark)))
