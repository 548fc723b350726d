"""The colours and canvas of all figures, and a chart of a measure over time with a line for each estimator."""

import io
import warnings
from dataclasses import dataclass

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
}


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

    def draw(self, table: pd.DataFrame) -> Figure:
        """``table`` has the columns ``estimator`` and ``day``."""
        figure, axes = canvas()
        if self.target is not None:
            axes.axhline(self.target, color="#bbbbbb", linewidth=1)
            axes.axhspan(self.target - self.margin, self.target + self.margin, color="#eeeeee", linewidth=0)
        for name, rows in table.groupby("estimator", sort=False):
            (colour, dash), values = _STYLES[name], rows[self.column]
            main = name in ("naive", "bias-adjusted")
            marker = "o" if len(rows) < 6 else None
            axes.plot(rows.day, values, dash, color=colour, linewidth=2.2 if main else 1.3, marker=marker, label=name)
            if main and self.spread is not None:
                spread = rows[self.spread]
                axes.fill_between(rows.day, values - spread, values + spread, color=colour, alpha=0.12, linewidth=0)
        if self.limits is not None:
            low, high = axes.get_ylim()
            low, high = max(low, self.limits[0]), min(high, self.limits[1])
            if low < high:
                axes.set_ylim(low, high)
        axes.set(xlabel="days since the first click", ylabel=self.label)
        return with_legend(figure)


def canvas(height: float = 4.2) -> tuple[Figure, Axes]:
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
