"""The tables, the verdict and the page of a forward backtest."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from convprob_spark.backtest.forward.sums import ForwardSums, measures
from convprob_spark.backtest.moments import Moment
from convprob_spark.backtest.page import Charts, table
from convprob_spark.backtest.plan import BASELINE, Plan
from convprob_spark.backtest.result import MIN_GAIN, Failure, Report, Verdict, fails_too_often, recommend
from convprob_spark.durations import MICROS, describe_duration, format_moment
from convprob_spark.errors import listing, printable, quote
from convprob_spark.report.page import Section

_BETTER, _WORSE, _UNCLEAR = "better", "worse", "unclear"
_MIN_OUTCOMES = 30
_MAX_NAME = 20
"""A longer name of a setting goes below the printed table, which then fits 100 columns."""
_RULES = (
    "A setting's difference is its log-loss less the baseline's, on the same clicks. Its standard error is the larger "
    "of two: one takes the clicks as independent, and the other only the click days.",
    "A setting is better or worse if its difference is beyond 1.96 standard errors, and beyond 0.01% of the baseline's "
    "log-loss. With several rivals the 1.96 is raised, so that the chance of any false finding stays at 5%. It takes "
    f"{_MIN_OUTCOMES} graded clicks that converted, and {_MIN_OUTCOMES} that did not.",
    "Of the better settings, the one with the lowest log-loss is recommended, unless its fit failed at over a quarter "
    "of the moments. If there is none, the baseline is kept.",
)
_GRADES = "log_loss", "gain", "predicted_over_actual", "auc"
_READING = (
    "A lower log-loss is better. Gain is the share by which it is below that of a constant: the rate at which the "
    "clicks before the moment converted in the end. AUC is the chance that a click which converted was ranked above "
    "one, after the same moment, which did not."
)


def report_forward(plan: Plan, grades: Mapping[Moment, ForwardSums], failures: Sequence[Failure]) -> Report:
    names, tables = list(plan.settings), []
    for moment, sums in grades.items():
        labels = {"as_of": format_moment(moment.as_of), "stage": moment.stage, "log_days": moment.log_days}
        tables.append(pd.DataFrame({"setting": names, **labels, **measures([sums])}))
    moments = pd.concat(tables, ignore_index=True)
    settings = pd.DataFrame({"setting": names, **measures(list(grades.values()))})
    settings["moments_better"] = sum((rows.difference < 0).astype(int) for rows in tables)
    settings["failed"] = [sum(failure.setting == name for failure in failures) for name in names]
    settings["finding"] = _findings(settings)

    method = (
        f"At each moment, which is the end of a day in {plan.options.timezone}, each setting was fitted to the log as "
        f"it looked then. It was graded on the clicks of the next {describe_duration(plan.ahead_micros / MICROS)}, or "
        "up to the next moment if that came sooner."
    )
    verdict, summary = _verdict(settings, len(grades), len(failures)), {"settings": settings, "moments": moments}
    return Report("Forward backtest", verdict, moments, summary, _sections(settings, moments), [method, _READING])


def _sections(settings: pd.DataFrame, moments: pd.DataFrame) -> list[Section]:
    full, has_rivals = {name: printable(name) for name in settings.setting}, len(settings) > 1
    short = {name: text if len(text) <= _MAX_NAME else f"rival {j}" for j, (name, text) in enumerate(full.items())}
    legend = [f"{short[name]}: {text}" for name, text in full.items() if short[name] != text]

    comparison = ["difference", "difference_se"] if has_rivals else []
    charts = Charts(moments, "setting", "log_days", [*comparison[:1], "gain", "predicted_over_actual"])
    settings, moments = (rows.assign(setting=rows.setting.map(short)) for rows in (settings, moments))
    overall = table(settings, "setting", *_GRADES, *comparison, *(["finding"] if has_rivals else []))
    each = table(moments, "setting", "log_days", "clicks", *_GRADES, *comparison)
    return [Section("The settings", legend, overall, charts), Section("Each moment", table=each, is_printed=False)]


def _has_enough(settings: pd.DataFrame) -> bool:
    return bool(min(settings.conversions[0], settings.clicks[0] - settings.conversions[0]) >= _MIN_OUTCOMES)


def _findings(settings: pd.DataFrame) -> list[str]:
    """Test each rival against the baseline at the 5% level, with Bonferroni's correction."""
    limit = -ndtri(0.025 / max(len(settings) - 1, 1))
    is_clear = settings.difference.abs() > np.maximum(limit * settings.difference_se, MIN_GAIN * settings.log_loss[0])
    findings = np.where(is_clear & _has_enough(settings), np.where(settings.difference < 0, _BETTER, _WORSE), _UNCLEAR)
    return [BASELINE, *findings[1:].tolist()]


def _verdict(settings: pd.DataFrame, graded: int, failed: int) -> Verdict:
    rows = settings.set_index("setting")
    is_unreliable = fails_too_often(rows.failed, graded + failed) & (rows.index != BASELINE)
    name = recommend(rows.log_loss, BASELINE, rows.finding == _BETTER, is_unreliable)
    best = rows.loc[name]
    standing = (
        f"On {best.clicks:,.0f} later clicks, the log-loss is {abs(best.gain):.1%} "
        f"{'below' if best.gain >= 0 else 'above'} a constant's, and predicted over actual is "
        f"{best.predicted_over_actual:.2f}."
    )
    if not _has_enough(settings):
        sentences = [
            f"There is too little to judge by: {best.conversions:,.0f} of {best.clicks:,.0f} later clicks converted.",
            "Raise --ahead or --steps, or use a longer log.",
        ]
    elif len(rows) == 1:
        sentences = [standing, "To try other settings, add --compare."]
    else:
        sentences = ["Keep the baseline." if name == BASELINE else f"Use {quote(name, 200)}.", standing]
        for rival in settings[settings.finding.isin([_BETTER, _WORSE])].itertuples():
            sentences.append(
                f"{quote(rival.setting, 200)} is {rival.finding} than the baseline, by {abs(rival.difference):.5f} "
                f"with a standard error of {rival.difference_se:.5f}, and it led at {rival.moments_better} of {graded} "
                f"moments.{f' Its fit failed at {rival.failed} more.' if rival.failed else ''}"
            )
        if unclear := list(rows.index[rows.finding == _UNCLEAR]):
            sentences.append(f"{listing(unclear)} cannot be told from the baseline.")
    return Verdict(" ".join(sentences), {"recommended": name}, _RULES if len(rows) > 1 else ())
