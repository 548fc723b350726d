"""The figures of a model's page."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from convprob_spark.arrays import Floats
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import printable
from convprob_spark.model.effects import Curve, Effect, curves, largest_effects
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.predict import Z95
from convprob_spark.model.profile import Calibration, Profile
from convprob_spark.model.summary import counts_from_start
from convprob_spark.report.figures import ADJUSTED_COLOUR, NAIVE_COLOUR, canvas, with_legend

MAX_CURVES = 16
_GREY = "#777777"
_LEGEND_SIZE = 9
_DELAY_TICKS = {"1 ms": 0.001, "1 s": 1, "10 s": 10, "1 min": 60, "10 min": 600, "1 h": 3600, "6 h": 21_600}
_DELAY_TICKS |= {f"{days} d": days * DAY for days in (1, 7, 30, 180, 1000)}


def draw(model: FittedModel) -> dict[str, Figure]:
    """Draw the figures for which the model has the data."""
    figures, profile = {}, model.profile
    if profile is not None:
        figures["rates"] = _rates(model, profile)
        if len(profile.fitted_delay.share) or len(profile.observed_delay.share):
            figures["delay"] = _delay(model, profile)
        if len(profile.calibration.clicks):
            figures["calibration"] = _calibration(profile.calibration)
    if effects := largest_effects(model):
        figures["effects"] = _effects(effects)
    if fitted_curves := curves(model):
        figures["curves"] = _curves(fitted_curves[:MAX_CURVES])
    return figures


def _percent(share: float, position: int) -> str:
    return f"{100 * share:.6g}%"


def _rates(model: FittedModel, profile: Profile) -> Figure:
    figure, axes = canvas(3.8)
    line = profile.timeline
    when = _time_axis(axes, line.start, model.metadata.as_of)
    marker = "o" if len(when) <= 40 else None
    if model.delay is not None:
        low, high = line.lower / line.clicks, line.upper / line.clicks
        axes.fill_between(when, low, high, color=ADJUSTED_COLOUR, alpha=0.2, linewidth=0)
        axes.plot(when, line.expected / line.clicks, color=ADJUSTED_COLOUR, marker=marker, ms=3, label="adjusted")
    axes.plot(when, line.conversions / line.clicks, color=NAIVE_COLOUR, marker=marker, ms=3, label="seen so far")
    axes.plot(when, line.predicted / line.clicks, ":", color=_GREY, label="the model's mean")
    # A period with a handful of clicks can have any rate, and must not flatten the rest.
    full = line.clicks >= np.median(line.clicks) / 10
    top = (np.maximum(line.upper, line.predicted) / line.clicks)[full].max()
    axes.set(ylabel="conversion rate", ylim=(0, min(1.15 * top, 1.02)))
    axes.yaxis.set_major_formatter(FuncFormatter(_percent))
    return with_legend(figure, _LEGEND_SIZE)


def _time_axis(axes: Axes, seconds: Floats, as_of: int) -> Floats:
    if counts_from_start(as_of):
        axes.set_xlabel("click time, in days into the log")
        return seconds / DAY
    locator = AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator), label_text="click time (UTC)")
    return (seconds * MICROS).astype(np.int64).astype("datetime64[us]")


def _delay(model: FittedModel, profile: Profile) -> Figure:
    figure, axes = canvas(3.8)
    fitted, observed, share = profile.fitted_delay, profile.observed_delay, profile.observed_delay.share
    if model.delay is not None and len(fitted.share):
        label = f"fitted ({model.delay.family.name})"
        axes.plot(fitted.seconds, fitted.share, color=ADJUSTED_COLOUR, linewidth=2.2, label=label)
        if len(share):  # The data say nothing of delays beyond the oldest age, so the two are made to meet there.
            share = share * np.interp(np.log(observed.seconds[-1]), np.log(fitted.seconds), fitted.share)
    if len(share):
        axes.plot(observed.seconds, share, "--", color="black", linewidth=1.2, label="nonparametric")
    axes.set(xscale="log", xlabel="time since the click", ylabel="conversions that have arrived", ylim=(0, 1.02))
    low, high = axes.get_xlim()
    ticks = {label: seconds for label, seconds in _DELAY_TICKS.items() if low <= seconds <= high}
    axes.set_xticks(list(ticks.values()), list(ticks))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(_percent))
    return with_legend(figure, _LEGEND_SIZE)


def _calibration(bands: Calibration) -> Figure:
    figure, axes = canvas(3.8)
    predicted, seen, z2 = bands.predicted / bands.clicks, bands.conversions / bands.clicks, Z95**2 / bands.clicks
    # Wilson's interval, which has a width where there are no conversions.
    centre, half = (seen + z2 / 2) / (1 + z2), np.sqrt(z2 * np.abs(seen * (1 - seen)) + z2**2 / 4) / (1 + z2)
    top = 1.08 * max(predicted.max(), (centre + half).max())
    axes.plot([0, top], [0, top], color="#bbbbbb", linewidth=1)
    axes.vlines(predicted, centre - half, centre + half, color=ADJUSTED_COLOUR)
    axes.plot(predicted, seen, "o", color=ADJUSTED_COLOUR, ms=4)
    axes.set(xlabel="predicted probability", ylabel="share that converted", xlim=(0, top), ylim=(0, top))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(_percent))
    return figure


def _curves(fitted_curves: Sequence[Curve]) -> Figure:
    """The knots are quantiles, so they are drawn evenly spaced: a long tail would squeeze the rest into a corner."""
    figure = Figure(figsize=(5.6, 0.2 + 1.9 * len(fitted_curves)), layout="constrained")
    for row, curve in enumerate(fitted_curves):
        axes, places = figure.add_subplot(len(fitted_curves), 1, row + 1), np.arange(len(curve.knots))
        axes.spines[["top", "right"]].set_visible(False)
        axes.axhline(1, color="#bbbbbb", linewidth=1)
        if curve.bounds is not None:
            axes.fill_between(places, curve.bounds[0], curve.bounds[1], color=ADJUSTED_COLOUR, alpha=0.2, linewidth=0)
        axes.plot(places, curve.ratios, "o-", color=ADJUSTED_COLOUR, ms=3)
        marked = places[:: -(-len(places) // 8)]
        axes.set_xticks(marked, _short([curve.knots[place] for place in marked]))
        axes.set_xlabel(printable(curve.name)[:60], parse_math=False, usetex=False)
        axes.set(yscale="log", ylabel="odds ratio")
        _ratio_ticks(axes.yaxis, *axes.get_ylim())
    return figure


def _short(values: Sequence[float]) -> list[str]:
    """Format the values with three digits, or with more if two would look equal."""
    labels = ([f"{float(f'{value:.{digits}g}'):.12g}" for value in values] for digits in range(3, 13))
    return next((texts for texts in labels if len(set(texts)) == len(texts)), list(map(str, values)))


def _effects(effects: Sequence[Effect]) -> Figure:
    figure, axes = canvas(1.0 + 0.28 * len(effects))
    axes.axvline(1, color="#bbbbbb", linewidth=1)
    for row, effect in enumerate(effects):
        if effect.bounds is not None:
            axes.plot(effect.bounds, (row, row), color=ADJUSTED_COLOUR)
        axes.plot(effect.ratio, row, "o", color=ADJUSTED_COLOUR, ms=4)
    axes.set_yticks(range(len(effects)), [effect.label(32) for effect in effects], parse_math=False, usetex=False)
    axes.set(xscale="log", xlabel="odds ratio", ylim=(len(effects) - 0.5, -0.5))
    _ratio_ticks(axes.xaxis, *axes.get_xlim())
    return figure


def _ratio_ticks(axis: Axis, low: float, high: float) -> None:
    if high > 8 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,), numticks=6))
    else:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set(major_formatter=FuncFormatter(lambda ratio, _: f"{ratio:g}"), minor_locator=NullLocator())
