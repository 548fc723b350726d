"""The page of ``convprob backtest``."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from convprob_spark.backtest.estimators.run import BacktestResults
from convprob_spark.backtest.estimators.verdict import by_moment, overall, verdict
from convprob_spark.backtest.trials import DEFAULT, NAIVE, ORACLE, PRINTED
from convprob_spark.durations import describe_duration
from convprob_spark.model.summary import describe_moment
from convprob_spark.report.figures import Chart
from convprob_spark.report.page import RESULTS_NOTE, Picture, Section, Table, failures_section, render

_COLUMNS = {
    "estimator": ("estimator", ""),
    "log-loss": ("log_loss", ".5f"),
    "less naive": ("over_naive", "+.5f"),
    "SD": ("over_naive_sd", ".5f"),
    "predicted/actual": ("predicted_over_actual", ".3f"),
    " SD": ("predicted_over_actual_sd", ".3f"),
    "seconds": ("seconds", ".3f"),
    "failed": ("failed", ","),
}
_READING = (
    "Means over the moments and the splits, with standard deviations (SD) over the splits. A lower log-loss is "
    "better, and predicted over actual should be 1. The oracle knows the final labels, so nobody can use it. In this "
    "table a failed fit is graded as the naive fit, which is what its user would fall back on."
)


def overall_table(results: BacktestResults) -> Table:
    return Table.of(overall(results).reset_index(), _COLUMNS)


def _around(table: pd.DataFrame, column: str) -> tuple[float, float] | None:
    """A view in which the oracle, the naive and the default fit can be told apart."""
    values = table[table.estimator.isin([ORACLE, NAIVE, DEFAULT])][column].dropna()
    if values.nunique() < 2:
        return None
    low, high = values.quantile([0.03, 0.97])
    return low - (high - low) / 2, high + (high - low) / 2


def _pictures(table: pd.DataFrame) -> Iterator[Picture]:
    close, band = table[table.estimator != PRINTED], "Bands are one standard deviation over the splits."
    yield Picture(Chart("log_loss", "log-loss").draw(table), "Log-loss of every estimator on the held-out clicks.")
    chart = Chart("over_naive", "log-loss less the naive fit's", 0, spread="over_naive_sd")
    yield Picture(
        replace(chart, limits=_around(table, chart.column)).draw(close),
        f"From closer, without the printed approximation: below 0 beats the naive fit. {band}",
    )
    chart = Chart("predicted_over_actual", "predicted over actual", 1, spread="predicted_over_actual_sd")
    yield Picture(
        replace(chart, limits=_around(table, chart.column)).draw(close),
        f"Predicted conversions over those that came in the end. {band}",
    )
    if table.failed.any():
        yield Picture(Chart("failed", "splits that failed").draw(table), "Failed fits, which the other figures lack.")


def _method(results: BacktestResults, source: str) -> list[str]:
    backtest, design, columns = results.backtest, results.design, results.design.columns
    graded = (
        "Every label was taken as final."
        if backtest.labels_final
        else f"Only clicks made by {describe_moment(design.closed_by)} were graded: their windows had closed."
    )
    return [
        f"The log: {source}, from {describe_moment(results.span.first)} to {describe_moment(results.span.last)}, "
        f"with a window of {describe_duration(design.settings.window)}. Covariates: "
        f"{', '.join(columns.numbers + columns.categorical) or 'none'}.",
        f"At each of {len(design.moments)} moments, and in each of {backtest.splits} splits, every estimator was "
        f"fitted to {backtest.train_share * 100:g}% of the clicks, as the log looked then. It was graded on the final "
        f"labels of the other clicks made by then. {graded}",
        "A fit to the whole log has less noise than these, so the correction tends to gain more there. The splits "
        "share one log: their spread says nothing of how another period would go.",
    ]


def backtest_page(results: BacktestResults, source: str) -> bytes:
    fits = results.fits
    failures = fits[fits.failed].groupby(["estimator", "reason"]).size().to_dict()
    sections = [
        *([Section("Warnings", warnings=results.warnings)] if results.warnings else []),
        Section("Accuracy and time", [_READING], overall_table(results), list(_pictures(by_moment(results)))),
        failures_section(
            failures, f"Each estimator had {results.backtest.splits * len(results.design.moments):,} fits."
        ),
        Section("Method", _method(results, source)),
    ]
    return render("Backtest", verdict(results)[1], sections, RESULTS_NOTE)
