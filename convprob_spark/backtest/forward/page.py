"""What ``convprob backtest --forward`` shows: its text, its JSON and its page."""

import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from convprob_spark.backtest.figures import line_chart
from convprob_spark.backtest.forward.grades import RULES, by_moment, forward_verdict, overall
from convprob_spark.backtest.forward.run import ForwardResults
from convprob_spark.backtest.nowcast.page import describe_log
from convprob_spark.durations import MICROS, describe_duration
from convprob_spark.errors import printable
from convprob_spark.report.page import RESULTS_NOTE, Picture, Section, Table, render

_GRADES = {
    "log-loss": ("log_loss", ".5f"),
    "gain": ("gain", ".2%"),
    "predicted/actual": ("predicted_over_actual", ".3f"),
    "AUC": ("auc", ".4f"),
}
_DIFFERENCE = {"difference": ("difference", "+.5f"), "std. error": ("difference_se", ".5f")}
_READING = (
    "A lower log-loss is better. Gain is the share by which it is below that of a constant: the rate at which the "
    "clicks before the moment converted in the end. AUC is the chance that a click which converted was ranked above "
    "one, after the same moment, which did not."
)


def forward_json(results: ForwardResults) -> dict[str, Any]:
    verdict, tables = forward_verdict(results), {"settings": overall(results), "moments": by_moment(results)}
    records = {name: json.loads(rows.to_json(orient="records", double_precision=15)) for name, rows in tables.items()}
    return {"recommended": verdict.recommended, "verdict": verdict.text, **records, "warnings": results.warnings}


def forward_text(results: ForwardResults) -> str:
    return f"{forward_verdict(results).text}\n\n{_settings_table(results)}"


def forward_page(results: ForwardResults, source: str) -> bytes:
    moments = by_moment(results)
    columns = {"setting": ("setting", ""), "days of log": ("log_days", ","), "clicks": ("clicks", ",.0f")}
    sections = [Section("Warnings", warnings=results.warnings)] if results.warnings else []
    sections += [
        Section("The settings", [_READING], _settings_table(results), list(_pictures(results, moments))),
        Section("Each moment", table=_table(results, moments, columns | _GRADES, _DIFFERENCE)),
        Section("Method", _method(results, source)),
    ]
    sections += [Section("How the verdict is reached", RULES)] if results.backtest.rivals else []
    return render("Forward backtest", forward_verdict(results).text, sections, RESULTS_NOTE)


def _settings_table(results: ForwardResults) -> Table:
    comparison = _DIFFERENCE | {"finding": ("finding", "")}
    return _table(results, overall(results), {"setting": ("setting", "")} | _GRADES, comparison)


def _table(
    results: ForwardResults, rows: pd.DataFrame, own: dict[str, tuple[str, str]], comparison: dict[str, tuple[str, str]]
) -> Table:
    shown = rows.assign(setting=rows.setting.map(printable))
    return Table.of(shown, own | comparison if results.backtest.rivals else own)


def _pictures(results: ForwardResults, moments: pd.DataFrame) -> Iterator[Picture]:
    def chart(measure: str, label: str, target: float, percent: bool, caption: str) -> Picture:
        lines = {name: rows.set_index("log_days")[measure] for name, rows in moments.groupby("setting", sort=False)}
        return Picture(line_chart(lines, "days of log", label, target, percent), caption)

    if results.backtest.rivals:
        yield chart("difference", "log-loss, less the baseline's", 0, False, "Below 0, a setting beat the baseline.")
    yield chart("gain", "gain over a constant", 0, True, "The gain on the clicks after each moment. Higher is better.")
    yield chart("predicted_over_actual", "predicted over actual", 1, False, "Above 1, too many were expected.")


def _method(results: ForwardResults, source: str) -> list[str]:
    backtest, ahead = results.backtest, describe_duration(results.backtest.ahead_micros / MICROS)
    labels = "Every label was taken as final" if backtest.labels_final else "Every graded window had closed"
    return [
        describe_log(source, results.span, backtest.options),
        f"At each moment, which is the end of a day in {backtest.options.timezone}, each setting was fitted to the log "
        f"as it looked then. It was graded on the clicks of the next {ahead}, or up to the next moment if that came "
        f"sooner. {labels}.",
    ]
