"""The tables and charts of any backtest. A grader names columns; their headings and charts are declared here."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from convprob_spark.backtest.trials import DEFAULT, NAIVE, ORACLE, PRINTED
from convprob_spark.report.figures import Chart
from convprob_spark.report.page import Picture, Table

_COLUMNS: Mapping[str, tuple[str, str]] = {
    **{name: (name, ",.0f") for name in ("clicks", "cells", "failed", "fits")},
    **{name: (name, ".1%") for name in ("error", "coverage")},
    **{name: (f"{name} error", ".1%") for name in ("chain-ladder", "cape-cod")},
    "log_days": ("days of log", ","),
    "days_ahead": ("days ahead", ""),
    "seconds": ("seconds", ".3f"),
    "log_loss": ("log-loss", ".5f"),
    "over_naive": ("less naive", "+.5f"),
    "over_naive_sd": ("SD", ".5f"),
    "predicted_over_actual": ("predicted/actual", ".3f"),
    "predicted_over_actual_sd": (" SD", ".3f"),
    "gain": ("gain", ".2%"),
    "auc": ("AUC", ".4f"),
    "difference": ("difference", "+.5f"),
    "difference_se": ("std. error", ".5f"),
    "predicted": ("expected", ",.0f"),
    "actual": ("came", ",.0f"),
    "rmse": ("RMSE", ",.2f"),
    "bias": ("bias", "+.1%"),
    "ratio": ("ratio", ".3f"),
    "interval_score": ("score", ".2f"),
    "large_coverage": ("large cells", ".1%"),
}
"""Each column's heading and format. Any other is shown as it is."""
_CHARTS: Mapping[str, tuple[str, float | None, str]] = {
    "log_loss": ("log-loss", None, "Log-loss on the held-out clicks. Lower is better."),
    "over_naive": ("log-loss less the naive fit's", 0, "Below 0, an estimator beat the naive fit."),
    "predicted_over_actual": ("predicted over actual", 1, "Above 1, too many conversions were predicted."),
    "failed": ("splits that failed", None, "Failed fits, which the other figures lack."),
    "difference": ("log-loss less the baseline's", 0, "Below 0, a setting beat the baseline."),
    "gain": ("gain over a constant", 0, "The gain on the clicks after each moment. Higher is better."),
    "error": ("error", 0, "Absolute error, as a share of the conversions that came. Lower is better."),
    "bias": ("bias", 0, "Above 0, too many conversions were expected. Below 0, too few."),
    "coverage": ("coverage", 0.95, "The share of intervals that held. The rule is at 95%."),
    "interval_score": ("interval score", 0, "The interval score. Lower is better."),
    "predicted": ("conversions", 0, "The conversions that each method expected, and those that came."),
}
"""Each measure's label, the value at which a rule is drawn, and the caption."""


def table(rows: pd.DataFrame, *columns: str) -> Table:
    return Table.of(rows, {name: _COLUMNS.get(name, (name, "")) for name in columns})


@dataclass(frozen=True)
class Charts:
    """A chart of each measure against the column ``x``, with a line for each value of the column ``line``.

    Drawing is slow, so it waits until a page iterates over the charts.
    """

    rows: pd.DataFrame
    line: str
    x: str
    measures: Sequence[str]

    def __iter__(self) -> Iterator[Picture]:
        for measure in self.measures:
            label, target, caption = _CHARTS[measure]
            if self.line != "estimator":
                yield Picture(self._lines(Chart(measure, label, target)), caption)
            elif target is None:
                yield Picture(Chart(measure, label).draw(self.rows), caption)
            else:
                caption += " Bands are one standard deviation over the splits. The printed approximation is left out."
                yield Picture(self._close_up(Chart(measure, label, target, spread=f"{measure}_sd")), caption)

    def _lines(self, chart: Chart) -> Figure:
        figure = chart.draw(self.rows, self.line, self.x)
        figure.axes[0].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if _COLUMNS[chart.column][1].endswith("%"):
            figure.axes[0].yaxis.set_major_formatter(PercentFormatter(1))
        return figure

    def _close_up(self, chart: Chart) -> Figure:
        """Zoom in until the oracle, the naive fit and the default can be told apart."""
        values = self.rows[self.rows.estimator.isin([ORACLE, NAIVE, DEFAULT])][chart.column].dropna()
        if values.nunique() > 1:
            low, high = values.quantile([0.03, 0.97])
            chart = replace(chart, limits=(low - (high - low) / 2, high + (high - low) / 2))
        return chart.draw(self.rows[self.rows.estimator != PRINTED])
