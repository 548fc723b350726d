"""The budget page's account of the money that stays: gross revenue, refunds and net, and the payback curves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure

from convprob_spark.report.budget import words
from convprob_spark.report.budget.figures import finish
from convprob_spark.report.budget.sums import MAX_CHARTS, Latest, Row
from convprob_spark.report.budget.words import CURVES, Label, figure, written
from convprob_spark.report.figures import ADJUSTED_COLOUR, NAIVE_COLOUR, canvas
from convprob_spark.report.page import Picture


@dataclass(frozen=True)
class Account:
    """One group's expected figures. Each cell is a figure, and what stands under it."""

    name: list[Label]
    cells: list[tuple[str, str]]
    curve: Picture | None


@dataclass(frozen=True)
class Accounts:
    headings: list[str]
    rows: list[Account]
    left_out: int


def accounts(judged: Latest | None, keys: Sequence[str], figures: Sequence[str]) -> Accounts | None:
    """Return the largest of the judged groups. None if the nowcast has no refunds, repeat orders or margin."""
    if judged is None or "value" not in figures or not {"refunds", "orders", "profit"} & {*figures}:
        return None
    rows = [row for largest in judged.verdicts.values() for row in largest.rows.to_pylist()]
    rows = sorted(rows, key=lambda row: (figure(row, "cost") or 0, row["clicks"] or 0, row["hash"]), reverse=True)[
        :MAX_CHARTS
    ]
    shown = [Account(words.group_name(keys, row), [cell for _, cell in _cells(row)], _curve(row)) for row in rows]
    count = sum(largest.count for largest in judged.verdicts.values())
    return Accounts([heading for heading, _ in _cells(rows[0])], shown, count - len(rows))


def _cells(row: Row) -> Iterator[tuple[str, tuple[str, str]]]:
    def amount(value: float) -> str:
        return f"{round(value):,}" if 1000 <= abs(row["expected_value"]) < 1e15 else words.amount(value)

    def so_far(seen: float, expected: float) -> tuple[str, str]:
        return amount(expected), f"{amount(seen)} so far"

    def with_range(measure: words.Measure) -> tuple[str, str]:
        return written(figure(row, measure.expected), measure.write), measure.bounds(row)

    if "refunds" in row:
        yield "Gross", so_far(row["value"] + row["refunds"], row["expected_value"] + row["expected_refunds"])
        yield "Refunds", so_far(row["refunds"], row["expected_refunds"])
    yield "Net" if "refunds" in row else "Revenue", with_range(replace(words.MEASURES["value"], write=amount))
    if "orders" in row:
        yield "Orders", with_range(words.ORDERS)
    if "profit" in row:
        yield "Profit", with_range(replace(words.PROFIT, write=amount))
        yield "Paid back", (words.payback(row), words.payback_range(row))


def _curve(row: Row) -> Picture | None:
    if CURVES not in row or figure(row, "expected_profit") is None:
        return None
    return Picture(payback_chart(*np.array(row[CURVES], float).reshape(5, -1)), words.payback_sentence(row))


def payback_chart(
    days: np.ndarray, seen: np.ndarray, expected: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Figure:
    """Draw the profit after the cost against the clicks' age. The page adds the name, so it has no user's text."""
    chart, axes = canvas(3.0)
    axes.axhline(0, color="#1d232a", linewidth=1, linestyle="--")
    axes.fill_between(days, lower, upper, color=ADJUSTED_COLOUR, alpha=0.3, linewidth=0)
    axes.plot(days, expected, color=ADJUSTED_COLOUR, linewidth=2.2)
    last = np.flatnonzero(np.diff(seen, prepend=np.nan) != 0)[-1] + 1  # Nothing has been seen beyond that age.
    axes.plot(days[:last], seen[:last], color=NAIVE_COLOUR, linewidth=2.2)
    axes.set_xlim(0, days[-1])
    axes.set_xlabel("days after the click", fontsize=12)
    finish(chart, axes, bottom=0.2)
    return chart
