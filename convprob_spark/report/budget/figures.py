"""The budget page's chart of one group: seen against expected, period by period."""

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from convprob_spark.nowcast.grouping import PERIOD_DAYS
from convprob_spark.report.budget.sums import PERIOD
from convprob_spark.report.budget.targets import floats
from convprob_spark.report.budget.words import Measure, short_period
from convprob_spark.report.figures import ADJUSTED_COLOUR, NAIVE_COLOUR, canvas

_TICKS = 5


def timeline_chart(rows: pa.Table, period: str, measure: Measure, target: float | None) -> Figure:
    """Draw one group's periods. The page adds the name and the legend, so the chart has no user's text."""
    starts = rows[PERIOD].to_pylist()
    days = np.array([start.toordinal() for start in starts], float)
    names = measure.seen, measure.expected, measure.lower, measure.upper
    seen, expected, lower, upper = (np.where(np.isfinite(v), v, np.nan) for v in (floats(rows, n) for n in names))

    # A young period's CPA so far and its upper bound can be huge. Cap the axis, so that they flatten nothing.
    typical = np.nanmax([0, target or 0, *expected])
    highest = np.nanmax([typical, *seen, *upper])
    top = 1.08 * (min(highest, 2 * typical) or highest or 1)
    slots = (days[-1] - days[0]) / PERIOD_DAYS[period] + 1

    figure, axes = canvas(3.0)
    if target is not None:
        axes.axhline(target, color="#1d232a", linewidth=1, linestyle="--")
    has_range = ~np.isnan(lower) & (lower != upper)
    ranges = days[has_range], lower[has_range], np.nan_to_num(upper[has_range], nan=top)
    axes.vlines(*ranges, color=ADJUSTED_COLOUR, alpha=0.3, linewidth=np.clip(220 / slots, 2, 12))
    gaps = np.flatnonzero(np.diff(days) > PERIOD_DAYS[period]) + 1  # A line must not cross a period without clicks.
    for values, colour, scale in ((expected, ADJUSTED_COLOUR, 0.9), (seen, NAIVE_COLOUR, 1.0)):
        line = np.insert(days, gaps, np.nan), np.insert(values, gaps, np.nan)
        axes.plot(*line, "o-", color=colour, linewidth=2.2 * scale, markersize=(6 if slots <= 20 else 4) * scale)

    ticks = [len(days) - 1]
    for index in reversed(range(len(days))):
        if days[ticks[-1]] - days[index] >= max((days[-1] - days[0]) / _TICKS, 1):
            ticks.append(index)
    with_year = period == "month" or days[-1] - days[0] > 300
    labels = [f"{starts[j]:%b %Y}" if with_year else f"{starts[j].day} {starts[j]:%b}" for j in ticks]
    axes.set_xticks(days[ticks], [short_period(period, starts[j]) for j in ticks] if period == "quarter" else labels)
    margin = PERIOD_DAYS[period] * max(0.5, slots / 40)
    axes.set(xlim=(days[0] - margin, days[-1] + margin), ylim=(1.08 * np.nanmin([0, *seen, *lower]), top))
    finish(figure, axes, bottom=0.11)
    return figure


def finish(figure: Figure, axes: Axes, bottom: float) -> None:
    """Write the vertical axis in plain numbers, and set the margins. ``bottom`` is a share of the height."""
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axes.tick_params(labelsize=12)
    figure.set_layout_engine(None)  # Fitting the margins to the labels would draw each chart twice.
    digits = max(len(f"{tick:,.10g}") for tick in axes.get_yticks())
    figure.subplots_adjust(left=0.04 + 0.02 * digits, right=0.94, bottom=bottom, top=0.97)
