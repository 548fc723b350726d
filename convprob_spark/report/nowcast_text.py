"""A nowcast as a table for a terminal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from convprob_spark.backends.local.arranging import sorted_rows
from convprob_spark.backends.local.table import totals_of
from convprob_spark.backends.table import ROWS, Table, Totals
from convprob_spark.errors import printable

TOTALS = Totals(summed=("clicks", "conversions", "pending", "set_aside"))
_MAX_ROWS, _MAX_KEY_WIDTH = 1000, 40

_FORMATS = {
    "clicks": ",.0f",
    "conversions": ",.0f",
    "expected_conversions": ",.1f",
    "expected_rate": ".2%",
    "maturity": ".0%",
    "value": ",.0f",
    "expected_value": ",.0f",
    "cost": ",.0f",
    "cpa": ",.2f",
    "expected_cpa": ",.2f",
    "roas": ",.2f",
    "expected_roas": ",.2f",
    "p_target_cpa": ".0%",
    "p_target_roas": ".0%",
}
_BOUNDS = {
    "expected_conversions": ("expected", ",.0f"),
    "expected_rate": ("rate", ".2%"),
    "expected_value": ("value", ",.0f"),
    "expected_cpa": ("cpa", ",.2f"),
    "expected_roas": ("roas", ",.2f"),
}
"""The first word of the names of each figure's bounds, and their format."""


@dataclass(frozen=True)
class _FirstRows:
    rows: pa.Table
    keys: Sequence[str]

    @classmethod
    def of(cls, rows: pa.Table, keys: Sequence[str]) -> "_FirstRows":
        ordered = sorted_rows(rows, keys) if keys else rows
        return cls(ordered.take(pa.array(range(min(len(rows), _MAX_ROWS)), pa.int64())), keys)

    def __add__(self, other: "_FirstRows") -> "_FirstRows":
        return self.of(pa.concat_tables([self.rows, other.rows]), self.keys)


def nowcast_text(table: Table, keys: Sequence[str]) -> tuple[dict[str, float], str]:
    """Return the ``TOTALS`` and the text, from one pass."""
    found = table.sum(partial(_summarise, keys))
    assert found is not None  # A nowcast has clicks.
    totals, first = found
    rows, names = first.rows.to_pylist(), first.rows.schema.names
    skipped = ("expected_rate", "maturity") if {"expected_value", "expected_cpa"} & set(names) else ()
    columns = [_aligned([printable(key), *(_key(row[key]) for row in rows)], str.ljust) for key in keys]
    for name in _FORMATS:
        if name in names and name not in (*skipped, *keys):
            columns.append(_aligned([name, *(_number(row[name], _FORMATS[name]) for row in rows)], str.rjust))
            if name in _BOUNDS:
                columns.append(_aligned(["(95%)", *(_bounds(row, *_BOUNDS[name]) for row in rows)], str.ljust))
    lines = ["", *("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))]
    if more := totals[ROWS] - len(rows):
        lines.append(f"{more:,} more groups are not shown. To get them all, pass --output.")
    return totals, "\n".join(lines)


def _summarise(keys: Sequence[str], batch: pa.RecordBatch) -> tuple[dict[str, float], _FirstRows]:
    return totals_of(TOTALS, batch), _FirstRows.of(pa.Table.from_batches([batch]), keys)


def _aligned(cells: list[str], justify: Any) -> list[str]:
    width = max(map(len, cells))
    return [justify(cell, width) for cell in cells]


def _key(value: object) -> str:
    text = "(none)" if value is None else printable(str(value))
    return text if len(text) <= _MAX_KEY_WIDTH else text[: _MAX_KEY_WIDTH - 3] + "..."


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def _bounds(row: dict[str, Any], word: str, style: str) -> str:
    lower, upper = row[f"{word}_lower"], row[f"{word}_upper"]
    if lower is None or lower == upper:
        return ""
    return f"({lower:{style}} or more)" if upper is None else f"({lower:{style}} to {upper:{style}})"
