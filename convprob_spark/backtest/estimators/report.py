"""The tables, the verdict and the page of a backtest of the estimators. ``fits`` has the rows of ``to_rows``."""

import numpy as np
import pandas as pd

from convprob_spark.backtest.estimators.splits import ESTIMATORS, GRADES, Design
from convprob_spark.backtest.page import Charts, table
from convprob_spark.backtest.plan import Plan
from convprob_spark.backtest.result import MIN_GAIN, Report, Verdict, recommend
from convprob_spark.backtest.trials import NAIVE, ORACLE, PRINTED, flags_of, name_of
from convprob_spark.durations import DAY, MICROS, format_moment
from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.model.summary import describe_moment
from convprob_spark.report.page import Section, failures_section

_MAX_FAILED, _MIN_WINS = 0.05, 0.75
_RULES = (
    f"Your own estimator is kept unless another has a lower log-loss on average and in {_MIN_WINS:.0%} of the splits, "
    f"or yours fails in over {_MAX_FAILED:.0%} more of its fits than the naive one does.",
)
_COLUMNS = "log_loss", "over_naive", "over_naive_sd", "predicted_over_actual", "predicted_over_actual_sd", "seconds"
_READING = (
    "The first table has means over the moments and the splits, with standard deviations (SD) over the splits. A lower "
    "log-loss is better, and predicted over actual should be 1. The oracle knows the final labels, so nobody can use "
    "it. In that table a failed fit is graded as the naive fit, which is what its user would fall back on.",
    "A fit to the whole log has less noise than these, so the correction tends to gain more there. The splits "
    "share one log: their spread says nothing of how another period would go.",
)


def report_estimators(plan: Plan, design: Design, span: Span, fits: pd.DataFrame) -> Report:
    moments, by_split = _by_moment(fits, design, span), _by_split(fits)
    counts = fits.groupby("estimator").agg(fits=("failed", "size"), failed=("failed", "sum"))
    seconds = fits[~fits.failed].groupby("estimator").seconds.mean()
    overall = counts.join([_mean_and_sd(by_split, ["estimator"]), seconds]).loc[list(ESTIMATORS)].reset_index()

    measures = ["log_loss", "over_naive", "predicted_over_actual", *(["failed"] if fits.failed.any() else [])]
    charts = Charts(moments, "estimator", "day", measures)
    reasons = fits[fits.failed].groupby(["estimator", "reason"]).size().to_dict()
    failed = failures_section(reasons, f"Each estimator had {plan.splits * len(design.moments):,} fits.")
    sections = [Section("Accuracy and time", (), table(overall, "estimator", *_COLUMNS, "failed"), charts), failed]
    method = (
        f"At each of {len(design.moments)} moments, and in each of {plan.splits} splits, every estimator was fitted to "
        f"{plan.train_share * 100:g}% of the clicks, as the log looked then. It was graded on the final labels of the "
        f"other clicks made by then, up to {describe_moment(min(design.closed_by, span.last))}."
    )
    verdict = _verdict(overall.set_index("estimator"), by_split, name_of(design.settings))
    return Report("Backtest", verdict, moments, {"estimators": overall}, sections, [method, *_READING])


def _by_moment(fits: pd.DataFrame, design: Design, span: Span) -> pd.DataFrame:
    """The means and standard deviations are over the splits whose fit succeeded."""
    keys, fitted = ["estimator", "step"], _less_naive(_with_ratios(fits[~fits.failed]), ["split", "step"])
    counts = fits.groupby(keys).agg(splits=("failed", "size"), failed=("failed", "sum"))
    costs = fitted.groupby(keys).agg(
        graded_clicks=("graded_clicks", "mean"), seconds=("seconds", "mean"), seconds_sd=("seconds", "std")
    )
    rows = counts.join([_mean_and_sd(fitted, keys), costs]).loc[list(ESTIMATORS)].reset_index()
    moments = np.array(design.moments)[rows.step]
    rows.insert(2, "as_of", [format_moment(moment) for moment in moments])
    rows.insert(3, "day", (moments - span.first) / MICROS / DAY)
    return rows.assign(step=rows.step + 1)


def _by_split(fits: pd.DataFrame) -> pd.DataFrame:
    """Average over the moments. A failed fit gets the grades of the naive one."""
    naive = fits[(fits.estimator == NAIVE) & ~fits.failed].set_index(["split", "step"])[list(GRADES)]
    filled = fits.join(naive.add_suffix("_naive"), on=["split", "step"], how="inner")
    filled = _with_ratios(filled.assign(**{name: filled[name].fillna(filled[f"{name}_naive"]) for name in GRADES}))
    means = filled.groupby(["estimator", "split"])[["log_loss", "predicted_over_actual"]].mean()
    return _less_naive(means.reset_index(), ["split"])


def _with_ratios(sums: pd.DataFrame) -> pd.DataFrame:
    return sums.assign(
        log_loss=sums.loss / sums.graded_clicks.where(sums.graded_clicks > 0),
        predicted_over_actual=sums.predicted / sums.actual.where(sums.actual > 0),
    )


def _less_naive(frame: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    joined = frame.join(frame[frame.estimator == NAIVE].set_index(by).log_loss.rename("naive"), on=by)
    return joined.assign(over_naive=joined.log_loss - joined.naive)


def _mean_and_sd(frame: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    names, statistics = ("log_loss", "over_naive", "predicted_over_actual"), {"": "mean", "_sd": "std"}
    return frame.groupby(by).agg(**{name + suffix: (name, of) for name in names for suffix, of in statistics.items()})


def _verdict(overall: pd.DataFrame, by_split: pd.DataFrame, own: str) -> Verdict:
    losses = by_split.pivot(index="split", columns="estimator", values="log_loss").dropna(how="all")
    if losses.empty:
        text = "No verdict: no split could be both fitted and graded. Change --train-share, or use a longer log."
        return Verdict(text, {"recommended": None})

    rows = overall.drop(list({ORACLE, PRINTED} - {own}))
    is_unreliable = (rows.failed - rows.failed[NAIVE]) / rows.fits > _MAX_FAILED
    wins = losses[rows.index].lt(losses[own] * (1 - MIN_GAIN), axis="index").sum()
    is_better = (wins >= _MIN_WINS * len(losses)) & (rows.log_loss < rows.log_loss[own])
    best = recommend(rows.log_loss, own, is_better, is_unreliable)
    if is_unreliable[own]:
        why = f"{own} failed in {rows.failed[own]:,} of {rows.fits[own]:,} fits, and this is the best of the rest."
    elif best != own:
        why = f"Its log-loss was lower than that of {own} in {wins[best]} of {len(losses)} splits."
    else:
        why = "No other estimator had a clearly lower log-loss in three splits of four."

    ratios, other = rows.predicted_over_actual, NAIVE if best != NAIVE else own
    text = f"Use {best} ({flags_of(best) or 'the default'}). {why}"
    if np.isfinite(ratios[best]):
        text += f" It predicted {ratios[best]:.1%} of the conversions that came"
        text += "." if other == best else f", and {other} {ratios[other]:.1%}."
    if abs(ratios[other] - 1) < abs(ratios[best] - 1) - 0.02 and not is_unreliable[other]:
        text += f" So where totals matter more than single clicks, {other} did better."
    return Verdict(text, {"recommended": best}, _RULES)
