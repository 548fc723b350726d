"""The colours and canvas of all figures, and a chart of a measure with a line for each estimator or method."""

import io
import warnings
from dataclasses import dataclass
from itertools import cycle

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from convprob_spark.errors import printable

# Okabe and Ito's colours, which stay apart for colour-blind readers. A family of estimators shares a dash.
NAIVE_COLOUR, ADJUSTED_COLOUR = "#D55E00", "#0072B2"
_STYLES: dict[str, tuple[str, str]] = {
    "oracle": ("#000000", ":"),
    "true-bias-adjusted": ("#888888", ":"),
    "naive": (NAIVE_COLOUR, "-"),
    "bias-adjusted": (ADJUSTED_COLOUR, "-"),
    "E-bias-adjusted": ("#009E73", "--"),
    "W-bias-adjusted": ("#E69F00", "--"),
    "piecewise-bias-adjusted": ("#56B4E9", "--"),
    "dfm": ("#CC79A7", "-."),
    "weibull-dfm": ("#7F3C8D", "-."),
    "printed-approximation": ("#8C510A", "-"),
    **dict.fromkeys(("nowcast", "mature", "baseline"), (ADJUSTED_COLOUR, "o-")),
    "chain-ladder": ("#E69F00", "s--"),
    "cape-cod": ("#009E73", "^--"),
    "young": ("#CC79A7", "s--"),
    "uncorrected": (NAIVE_COLOUR, ":"),
    "actual": ("#000000", "x:"),
}
_OTHER_STYLES = (NAIVE_COLOUR, "s--"), ("#009E73", "^--"), ("#E69F00", "v-."), ("#CC79A7", "D-."), ("#000000", "x:")
_AXES = {"day": "days since the first click", "log_days": "days of log"}
_AXES |= {"age": "age of the click day, in days", "days_ahead": "days after the moment"}


@dataclass(frozen=True)
class Chart:
    column: str
    label: str
    target: float | None = None
    """Drawn as a horizontal line."""
    margin: float = 0.0
    """Shaded on each side of the target."""
    spread: str | None = None
    """A column that is shaded on each side of the naive and the default line."""
    limits: tuple[float, float] | None = None

    def draw(self, table: pd.DataFrame, line: str = "estimator", x: str = "day") -> Figure:
        """Draw against the column ``x``, with a line for each value of the column ``line``."""
        of_estimators = line == "estimator"
        (figure, axes), others = canvas(4.2 if of_estimators else 3.6), cycle(_OTHER_STYLES)
        if self.target is not None:
            axes.axhline(self.target, color="#bbbbbb", linewidth=1)
            axes.axhspan(self.target - self.margin, self.target + self.margin, color="#eeeeee", linewidth=0)
        for name, rows in table.groupby(line, sort=False):
            (colour, style), values = _STYLES.get(name) or next(others), rows[self.column]
            main = name == "naive" or colour == ADJUSTED_COLOUR
            legend = printable(name).replace("$", r"\$")  # A user's text is not a formula.
            style += "o" if of_estimators and len(rows) < 6 else ""
            axes.plot(rows[x], values, style, color=colour, linewidth=2.2 if main else 1.3, markersize=4, label=legend)
            if main and self.spread is not None:
                spread = rows[self.spread]
                axes.fill_between(rows[x], values - spread, values + spread, color=colour, alpha=0.12, linewidth=0)
        if self.limits is not None:
            low, high = axes.get_ylim()
            low, high = max(low, self.limits[0]), min(high, self.limits[1])
            if low < high:
                axes.set_ylim(low, high)
        axes.set(xlabel=_AXES[x], ylabel=self.label)
        return with_legend(figure)


def canvas(height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.6, height), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def with_legend(figure: Figure, size: float = 8) -> Figure:
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=size)
    return figure


def svg(figure: Figure) -> bytes:
    """Return the figure as SVG. The bytes are reproducible, and text stays text."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "convprob"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # The browser draws the text.
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return buffer.getvalue()
