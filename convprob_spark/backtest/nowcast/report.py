"""The tables and the page of a backtest of the nowcast."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from convprob_spark.backtest.moments import MATURE, YOUNG
from convprob_spark.backtest.nowcast.grades import LARGE_CELL, measures
from convprob_spark.backtest.nowcast.targets import CONVERSIONS, NOWCAST, UNCORRECTED, Layout, Quantity
from convprob_spark.backtest.nowcast.verdict import Evidence
from convprob_spark.backtest.page import Charts, table
from convprob_spark.backtest.result import Report
from convprob_spark.report.page import Section, Table

_STAGES = {MATURE: "the log was at least as old as its window", YOUNG: "the log was younger than its window"}
_INTERVALS = "interval_score", "coverage"
_READING = (
    "Error is the sum of the cells' absolute errors over what came, and RMSE is the root of their mean square. The "
    "ratio is what was expected over what came, and the bias is that less 1.",
    "Coverage is the share of the 95% intervals that held. It is also given for the large cells, where "
    f"{LARGE_CELL} or more conversions were expected. The score is the interval score: the intervals' widths "
    "plus 40 times their misses, over what came. Lower is better. The rivals have no intervals.",
)


def report_nowcast(evidence: Evidence, timezone: str, groups: Sequence[str]) -> Report:
    layout, keys = evidence.layout, ["stage", evidence.layout.offset]

    def summarise(quantity: Quantity) -> dict[str, pd.DataFrame]:
        views = {"methods": ["stage"], layout.json_key: keys, "moments": ["as_of", "stage"]}
        return {name: _measures(layout, evidence.sums[quantity], by) for name, by in views.items()}

    summary: dict[str, Any] = summarise(CONVERSIONS)
    rows, sections = summary[layout.json_key], list(_sections(layout, evidence.sums[CONVERSIONS]))
    for quantity in list(evidence.sums)[1:]:
        name, verdict, tables = quantity.name, evidence.verdict(quantity), summarise(quantity)
        columns = tables[layout.json_key].set_index([*keys, "method"]).drop(columns=["cells", "large_cells"])
        rows = rows.join(columns.add_prefix(f"{name}_"), on=[*keys, "method"])
        summary[name] = {**verdict.entries, **tables}
        sections.append(Section(name.capitalize(), [verdict.text]))
        for stage, methods in tables["methods"].groupby("stage"):
            sections.append(Section(f"{name.capitalize()} at {stage} moments", table=_by_method(layout, methods)))

    within = f" Each group of {', '.join(groups)} has its own cells." if groups else ""
    method = (
        f"At each moment, which is the end of a day in {timezone}, the model was fitted and a nowcast was made from "
        f"the log as it looked then.{within} {layout.method}"
    )
    title = f"Backtest of {layout.subject}"
    return Report(title, evidence.headline(), rows, summary, sections, [method, *_READING])


def _measures(layout: Layout, sums: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    rows = measures(sums, by)
    return rows.assign(ratio=rows.bias + 1) if layout.is_arrivals else rows


def _by_method(layout: Layout, rows: pd.DataFrame) -> Table:
    return table(rows, "method", "predicted", "actual", "error", "rmse", layout.level, *_INTERVALS, "large_coverage")


def _sections(layout: Layout, sums: pd.DataFrame) -> Iterator[Section]:
    offset, rivals = layout.offset, [name for name in layout.rivals if name != UNCORRECTED]
    for stage, stage_sums in sums.groupby("stage"):
        title, rows = f"{stage.capitalize()} moments", _measures(layout, stage_sums, [offset])
        yield Section(f"{title}: {_STAGES[stage]}", (), _by_method(layout, _measures(layout, stage_sums, ["stage"])))
        own = rows[rows.method == NOWCAST].join(rows.pivot(index=offset, columns="method", values="error"), on=offset)
        shown = table(own, offset, "cells", "actual", "error", layout.level, *_INTERVALS, *rivals)
        yield Section(
            f"{title}, by {offset.replace('_', ' ')}", (), shown, Charts(rows, "method", offset, ["error", "bias"])
        )

    rows = measures(sums, ["stage", offset])
    charts = Charts(rows[rows.method == NOWCAST], "stage", offset, _INTERVALS)
    yield Section("Intervals", pictures=charts, is_printed=False)
    rows = measures(sums, ["log_days", "stage"])
    own = rows[rows.method == NOWCAST]
    lines = pd.concat([rows[rows.method != UNCORRECTED], own.assign(method="actual", predicted=own.actual)])
    shown = table(own, "log_days", "stage", "predicted", "actual", "error", "coverage")
    yield Section("Each moment", (), shown, Charts(lines, "method", "log_days", ["predicted"]), is_printed=False)
