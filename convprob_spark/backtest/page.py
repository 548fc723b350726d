"""The sections of any backtest's page and text. A grader names columns; their headings and charts are declared here."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from convprob_spark.backtest.trials import DEFAULT, NAIVE, ORACLE, PRINTED
from convprob_spark.errors import printable
from convprob_spark.report.figures import ADJUSTED_COLOUR, NAIVE_COLOUR, Chart, canvas, with_legend
from convprob_spark.report.page import Picture, Section, Table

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
_AXES = {"log_days": "days of log", "age": "age of the click day, in days", "days_ahead": "days after the moment"}
_STYLES = dict.fromkeys(("nowcast", "mature", "baseline"), (ADJUSTED_COLOUR, "o-"))
_STYLES |= {"chain-ladder": ("#E69F00", "s--"), "cape-cod": ("#009E73", "^--"), "young": ("#CC79A7", "s--")}
_STYLES |= {"uncorrected": (NAIVE_COLOUR, ":"), "actual": ("#000000", "x:")}
_OTHER_STYLES = (NAIVE_COLOUR, "s--"), ("#009E73", "^--"), ("#E69F00", "v-."), ("#CC79A7", "D-."), ("#000000", "x:")


def table(rows: pd.DataFrame, *columns: str) -> Table:
    shown = {name: _COLUMNS.get(name, (name, "")) for name in columns}
    return Table.of(rows, {heading: (name, spec) for name, (heading, spec) in shown.items()})


@dataclass(frozen=True)
class Charts:
    """A chart of each measure against the column ``x``, with a line for each value of the column ``line``."""

    rows: pd.DataFrame
    line: str
    x: str
    measures: Sequence[str]

    def draw(self) -> Iterator[Picture]:
        for measure in self.measures:
            label, target, caption = _CHARTS[measure]
            if self.line != "estimator":
                yield Picture(self._lines(measure, label, target or 0), caption)
            elif target is None:
                yield Picture(Chart(measure, label).draw(self.rows), caption)
            else:
                caption += " Bands are one standard deviation over the splits. The printed approximation is left out."
                yield Picture(self._close_up(Chart(measure, label, target, spread=f"{measure}_sd")), caption)

    def _lines(self, measure: str, label: str, target: float) -> Figure:
        (figure, axes), others = canvas(3.6), cycle(_OTHER_STYLES)
        axes.axhline(target, color="#bbbbbb", linewidth=1)
        for name, rows in self.rows.groupby(self.line, sort=False):
            colour, style = _STYLES.get(name) or next(others)
            legend = printable(name).replace("$", r"\$")  # A user's text is not a formula.
            width = 2.2 if colour == ADJUSTED_COLOUR else 1.3
            axes.plot(rows[self.x], rows[measure], style, color=colour, linewidth=width, markersize=4, label=legend)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if _COLUMNS[measure][1].endswith("%"):
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlabel=_AXES[self.x], ylabel=label)
        return with_legend(figure)

    def _close_up(self, chart: Chart) -> Figure:
        """Zoom in until the oracle, the naive fit and the default can be told apart."""
        values = self.rows[self.rows.estimator.isin([ORACLE, NAIVE, DEFAULT])][chart.column].dropna()
        if values.nunique() > 1:
            low, high = values.quantile([0.03, 0.97])
            chart = replace(chart, limits=(low - (high - low) / 2, high + (high - low) / 2))
        return chart.draw(self.rows[self.rows.estimator != PRINTED])


@dataclass(frozen=True)
class Part:
    """A section of the page. Drawing is slow, so its charts wait until a page is made."""

    title: str
    table: Table | None = None
    charts: Charts | None = None
    notes: Sequence[str] = ()
    is_printed: bool = True

    def section(self) -> Section:
        return Section(self.title, self.notes, self.table, list(self.charts.draw()) if self.charts else ())

    def __str__(self) -> str:
        return "\n".join(map(str, filter(None, [self.title, self.table, *self.notes])))
