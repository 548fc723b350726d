"""What ``convprob backtest --nowcast`` shows: its tables, its JSON and its page."""

import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from convprob_spark.backtest.figures import line_chart
from convprob_spark.backtest.moments import MATURE, WEEK, YOUNG
from convprob_spark.backtest.nowcast.grades import LARGE_CELL, METHODS, NOWCAST, UNCORRECTED, measures
from convprob_spark.backtest.nowcast.run import NowcastResults
from convprob_spark.backtest.nowcast.verdict import RULES, nowcast_verdict
from convprob_spark.durations import describe_duration
from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.model.summary import describe_moment
from convprob_spark.report.page import Picture, Section, Table, render
from convprob_spark.workflows.options import FitOptions

_TITLES = {
    MATURE: "Mature moments: the log was at least as old as its window",
    YOUNG: "Young moments: the log was younger than its window",
}
_INTERVALS = {"interval score": ("interval_score", ".2f"), "coverage": ("coverage", ".1%")}
_BY_METHOD = {
    "method": ("method", ""),
    "expected": ("predicted", ",.0f"),
    "came": ("actual", ",.0f"),
    "error": ("error", ".1%"),
    "RMSE": ("rmse", ",.2f"),
    "bias": ("bias", "+.1%"),
    **_INTERVALS,
    "in large cells": ("large_coverage", ".1%"),
}
_BY_AGE = {
    "age": ("age", ""),
    "cells": ("cells", ","),
    "came": ("actual", ",.0f"),
    "error": ("error", ".1%"),
    "bias": ("bias", "+.1%"),
    **_INTERVALS,
    **{f"{method} error": (method, ".1%") for method in METHODS if method not in (NOWCAST, UNCORRECTED)},
}
_AGE = "age of the click day, in days"
_READING = (
    "The figures are about pending conversions, or their value: what had not arrived by the moment. Error is the sum "
    "of the cells' absolute errors over what came, and RMSE is the root of their mean square. "
    "Bias is expected over came, less 1. The uncorrected count expects nothing more, so its error is always 100%.",
    "Coverage is the share of the nowcast's 95% intervals that held, and a large cell is one where it expected "
    f"{LARGE_CELL} or more. The interval score is the intervals' widths plus 40 times their misses, over the "
    "conversions that came. Lower is better. The rivals have no intervals.",
)


def results_table(results: NowcastResults) -> pd.DataFrame:
    """Return the rows of results.csv: one for each stage, age and method."""
    table, keys = measures(results.sums, ["stage", "age"]), ["stage", "age", "method"]
    if results.value_sums is None:
        return table
    value = measures(results.value_sums, ["stage", "age"]).set_index(keys).drop(columns=["cells", "large_cells"])
    return table.join(value.add_prefix("value_"), on=keys)


def nowcast_json(results: NowcastResults) -> dict[str, Any]:
    def grades(sums: pd.DataFrame, of_value: bool) -> dict[str, Any]:
        verdict = nowcast_verdict(results, of_value)
        tables = {"methods": ["stage"], "ages": ["stage", "age"], "moments": ["as_of", "stage"]}
        records = {name: json.loads(measures(sums, by).to_json(orient="records")) for name, by in tables.items()}
        return {"verdict": verdict.text, "trust": verdict.trust, "stage": verdict.stage, **records}

    value = {} if results.value_sums is None else {"value": grades(results.value_sums, True)}
    return {**grades(results.sums, False), **value, "warnings": results.warnings}


def nowcast_text(results: NowcastResults) -> str:
    parts: list[object] = [nowcast_verdict(results).text]
    for stage, sums in results.sums.groupby("stage"):
        parts += [f"{_TITLES[stage]}\n{_method_table(sums)}", _age_table(sums)]
    for section in _value_sections(results):
        parts += section.paragraphs or [f"{section.title}\n{section.table}"]
    return "\n\n".join(map(str, parts))


def _value_sections(results: NowcastResults) -> Iterator[Section]:
    if results.value_sums is not None:
        yield Section("Value", [nowcast_verdict(results, of_value=True).text])
        for stage, sums in results.value_sums.groupby("stage"):
            yield Section(f"Pending value at {stage} moments", table=_method_table(sums))


def nowcast_page(results: NowcastResults, source: str) -> bytes:
    sections = [Section("Warnings", warnings=results.warnings)] if results.warnings else []
    for stage, sums in results.sums.groupby("stage"):
        sections.append(Section(_TITLES[stage], table=_method_table(sums)))
        title, note = f"{stage.capitalize()} moments, by age", "The nowcast's grades, and two rivals' errors."
        sections.append(Section(title, [note], _age_table(sums), list(_accuracy_pictures(sums))))
    sections += [
        Section("Intervals", pictures=list(_interval_pictures(results))),
        _moments_section(results),
        *_value_sections(results),
        Section("Method", [*_method(results, source), *_READING]),
        Section("How the verdict is reached", RULES),
    ]
    return render("Backtest of the nowcast", nowcast_verdict(results).text, sections, "results.csv has every age.")


def _method_table(sums: pd.DataFrame) -> Table:
    return Table.of(measures(sums, ["stage"]), _BY_METHOD)


def _age_table(sums: pd.DataFrame) -> Table:
    table = measures(sums, ["age"])
    errors = table.pivot(index="age", columns="method", values="error")
    return Table.of(table[table.method == NOWCAST].join(errors, on="age"), _BY_AGE)


def _lines(table: pd.DataFrame, line: str, x: str, y: str) -> dict[str, pd.Series]:
    return {name: rows.set_index(x)[y] for name, rows in table.groupby(line, sort=False)}


def _accuracy_pictures(sums: pd.DataFrame) -> Iterator[Picture]:
    table = measures(sums, ["age"])
    for measure, caption in (
        ("error", "Absolute error, as a share of the pending conversions that came. Lower is better."),
        ("bias", "Above 0, too many conversions were expected. Below 0, too few."),
    ):
        yield Picture(line_chart(_lines(table, "method", "age", measure), _AGE, measure), caption)


def _interval_pictures(results: NowcastResults) -> Iterator[Picture]:
    table = results_table(results)
    own = table[table.method == NOWCAST]
    coverage, score = (_lines(own, "stage", "age", measure) for measure in ("coverage", "interval_score"))
    yield Picture(line_chart(coverage, _AGE, "coverage", 0.95), "The share of intervals that held. The rule is at 95%.")
    yield Picture(line_chart(score, _AGE, "interval score", percent=False), "The interval score. Lower is better.")


def _moments_section(results: NowcastResults) -> Section:
    table = measures(results.sums, ["log_days", "stage"])
    own = table[table.method == NOWCAST]
    lines = _lines(table[table.method != UNCORRECTED], "method", "log_days", "predicted")
    lines["actual"] = own.set_index("log_days").actual
    chart = line_chart(lines, "days of log", "pending conversions", percent=False)
    columns = {"days of log": ("log_days", ","), "stage": ("stage", "")}
    columns |= {name: _BY_METHOD[name] for name in ("expected", "came", "error", "coverage")}
    picture = Picture(chart, "The pending conversions that each method expected, and those that came.")
    return Section("Each moment", table=Table.of(own, columns), pictures=[picture])


def describe_log(source: str, span: Span, options: FitOptions) -> str:
    return (
        f"The log: {source}, from {describe_moment(span.first)} to {describe_moment(span.last)}, with a window of "
        f"{describe_duration(options.settings().window)}. Covariates: "
        f"{', '.join([*options.numeric, *options.categorical]) or 'none'}."
    )


def _method(results: NowcastResults, source: str) -> list[str]:
    options = results.backtest.options
    labels = "Every label was taken as final" if results.backtest.labels_final else "Every graded window had closed"
    within = f", within one group of {', '.join(results.groups)}" if results.groups else ""
    return [
        describe_log(source, results.span, options),
        f"At each moment, which is the end of a day in {options.timezone}, the model was fitted and a nowcast was made "
        f"from the log as it looked then. A cell is one of the last {WEEK} click days{within}. The day that had just "
        f"ended has age 0. {labels}.",
        "The rivals were fitted to each group's conversions by click day and day of arrival. The chain ladder scales "
        "up the conversions that a day has. Cape Cod applies the group's rate to the day's clicks.",
    ]
