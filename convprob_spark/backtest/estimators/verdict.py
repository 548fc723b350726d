"""A backtest's fits as tables, and as advice. No Spark."""

import numpy as np
import pandas as pd

from convprob_spark.backtest.estimators.run import BacktestResults
from convprob_spark.backtest.estimators.splits import ESTIMATORS, GRADES
from convprob_spark.backtest.trials import NAIVE, ORACLE, PRINTED, flags_of, name_of
from convprob_spark.durations import DAY, MICROS, format_moment

_MAX_FAILED = 0.05
"""The share of fits that an estimator may fail, beyond those that the naive one fails, and still be advised."""
_MIN_WINS = 0.75
_MIN_GAIN = 1e-4
"""As a share of the log-loss."""


def _with_ratios(sums: pd.DataFrame) -> pd.DataFrame:
    return sums.assign(
        log_loss=sums.loss / sums.graded_clicks.where(sums.graded_clicks > 0),
        predicted_over_actual=sums.predicted / sums.actual.where(sums.actual > 0),
    )


def _spread(frame: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    measures: dict[str, tuple[str, str]] = {}
    for name in ("log_loss", "over_naive", "predicted_over_actual"):
        measures |= {name: (name, "mean"), f"{name}_sd": (name, "std")}
    return frame.groupby(by).agg(**measures)


def _less_naive(frame: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    naive = frame[frame.estimator == NAIVE].set_index(by).log_loss.rename("naive")
    joined = frame.join(naive, on=by)
    return joined.assign(over_naive=joined.log_loss - joined.naive)


def by_moment(results: BacktestResults) -> pd.DataFrame:
    """results.csv. Means and standard deviations are over the splits whose fit succeeded."""
    fits, keys = results.fits, ["estimator", "step"]
    done = _less_naive(_with_ratios(fits[~fits.failed]), ["split", "step"])
    counts = fits.groupby(keys).agg(splits=("failed", "size"), failed=("failed", "sum"))
    costs = done.groupby(keys).agg(
        graded_clicks=("graded_clicks", "mean"), seconds=("seconds", "mean"), seconds_sd=("seconds", "std")
    )
    table = counts.join([_spread(done, keys), costs]).loc[list(ESTIMATORS)].reset_index()
    moments = np.array(results.design.moments)[table.step]
    table.insert(2, "as_of", [format_moment(moment) for moment in moments])
    table.insert(3, "day", (moments - results.span.first) / MICROS / DAY)
    return table.assign(step=table.step + 1)


def _by_split(fits: pd.DataFrame) -> pd.DataFrame:
    """Each moment counts alike. A failed fit is graded as the naive one, which is what its user would fall back on."""
    naive = fits[(fits.estimator == NAIVE) & ~fits.failed].set_index(["split", "step"])[list(GRADES)]
    filled = fits.join(naive.add_suffix("_naive"), on=["split", "step"], how="inner")
    filled = _with_ratios(filled.assign(**{name: filled[name].fillna(filled[f"{name}_naive"]) for name in GRADES}))
    means = filled.groupby(["estimator", "split"])[["log_loss", "predicted_over_actual"]].mean()
    return _less_naive(means.reset_index(), ["split"])


def overall(results: BacktestResults) -> pd.DataFrame:
    """A row for each estimator, over all moments."""
    fits = results.fits
    counts = fits.groupby("estimator").agg(fits=("failed", "size"), failed=("failed", "sum"))
    seconds = fits[~fits.failed].groupby("estimator").seconds.mean()
    return counts.join([_spread(_by_split(fits), ["estimator"]), seconds]).loc[list(ESTIMATORS)]


def verdict(results: BacktestResults) -> tuple[str | None, str]:
    """The estimator to use, and why. The user's own stands unless another beats it clearly."""
    table, own = overall(results), name_of(results.design.settings)
    losses = _by_split(results.fits).pivot(index="split", columns="estimator", values="log_loss").dropna(how="all")
    if losses.empty:
        return None, "No verdict: no split could be both fitted and graded. Change --train-share, or use a longer log."

    failing = (table.failed - table.failed[NAIVE]) / table.fits > _MAX_FAILED
    sound = table[~failing].drop([ORACLE, PRINTED], errors="ignore").sort_values("log_loss", kind="stable")
    wins = {name: int((losses[name] < losses[own] * (1 - _MIN_GAIN)).sum()) for name in sound.index}
    clear = [
        name
        for name in sound.index
        if wins[name] >= _MIN_WINS * len(losses) and table.log_loss[name] < table.log_loss[own]
    ]
    if failing[own]:
        best = sound.index[0]
        why = f"{own} failed in {table.failed[own]:,} of {table.fits[own]:,} fits, and this is the best of the rest."
    elif clear:
        best = clear[0]
        why = f"Its log-loss was lower than that of {own} in {wins[best]} of {len(losses)} splits."
    else:
        best, why = own, "No other estimator had a clearly lower log-loss in three splits of four."

    ratios, other = table.predicted_over_actual, NAIVE if best != NAIVE else own
    text = f"Use {best} ({flags_of(best) or 'the default'}). {why}"
    if np.isfinite(ratios[best]):
        text += f" It predicted {ratios[best]:.1%} of the conversions that came"
        text += "." if other == best else f", and {other} {ratios[other]:.1%}."
    if abs(ratios[other] - 1) < abs(ratios[best] - 1) - 0.02 and not failing[other]:
        text += f" So where totals matter more than single clicks, {other} did better."
    return best, text
