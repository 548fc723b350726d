"""The figures of a backtest of the nowcast, and of a forward one."""

from collections.abc import Mapping
from itertools import cycle

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from convprob_spark.errors import printable
from convprob_spark.report.figures import ADJUSTED_COLOUR, NAIVE_COLOUR, canvas, with_legend

_STYLES = {
    "nowcast": (ADJUSTED_COLOUR, "o-"),
    "uncorrected": (NAIVE_COLOUR, ":"),
    "chain-ladder": ("#E69F00", "s--"),
    "cape-cod": ("#009E73", "^--"),
    "actual": ("#000000", "x:"),
    "mature": (ADJUSTED_COLOUR, "o-"),
    "young": ("#CC79A7", "s--"),
    "baseline": (ADJUSTED_COLOUR, "o-"),
}
_OTHER_STYLES = (NAIVE_COLOUR, "s--"), ("#009E73", "^--"), ("#E69F00", "v-."), ("#CC79A7", "D-."), ("#000000", "x:")


def line_chart(
    lines: Mapping[str, pd.Series], x_label: str, y_label: str, target: float = 0.0, percent: bool = True
) -> Figure:
    """Draw each series against its index of whole days, with a rule at the target."""
    figure, axes = canvas(3.6)
    axes.axhline(target, color="#bbbbbb", linewidth=1)
    others = cycle(_OTHER_STYLES)
    for name, values in lines.items():
        colour, style = _STYLES.get(name) or next(others)
        label = printable(name).replace("$", r"\$")  # A user's text is not a formula.
        width = 2.2 if colour == ADJUSTED_COLOUR else 1.3
        axes.plot(values.index, values.to_numpy(), style, color=colour, linewidth=width, markersize=4, label=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if percent:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel=x_label, ylabel=y_label)
    return with_legend(figure)
