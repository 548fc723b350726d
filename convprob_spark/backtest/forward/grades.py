"""The measures of a forward backtest, from its sums, and the verdict on its settings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
from scipy.special import ndtri

from convprob_spark.additive import add
from convprob_spark.arrays import Floats
from convprob_spark.backtest.forward.run import BASELINE, ForwardResults
from convprob_spark.backtest.forward.sums import MIN_PROBABILITY, ForwardSums, Graded
from convprob_spark.durations import format_moment
from convprob_spark.errors import listing, quote

BETTER, WORSE, UNCLEAR = "better", "worse", "unclear"
MIN_OUTCOMES = 30
_NEGLIGIBLE = 1e-4
"""A share of the baseline's log-loss. A smaller difference may be the solver's."""

RULES = (
    "A setting's difference is its log-loss less the baseline's, on the same clicks. Its standard error is the larger "
    "of two: one takes the clicks as independent, and the other only the click days.",
    "A setting is better or worse if its difference is beyond 1.96 standard errors, and beyond 0.01% of the baseline's "
    "log-loss. With several rivals the 1.96 is raised, so that the chance of any false finding stays at 5%. It takes "
    f"{MIN_OUTCOMES} graded clicks that converted, and {MIN_OUTCOMES} that did not.",
    "Of the better settings, the one with the lowest log-loss is recommended, unless its fit failed at over a quarter "
    "of the moments. If there is none, the baseline is kept.",
)


@dataclass(frozen=True)
class Verdict:
    recommended: str
    text: str


def by_moment(results: ForwardResults) -> pd.DataFrame:
    """Return the rows of results.csv: one for each moment and setting."""
    names, tables = list(results.backtest.settings), []
    for moment, sums in results.sums.items():
        labels = {"as_of": format_moment(moment.as_of), "stage": moment.stage, "log_days": moment.log_days}
        tables.append(pd.DataFrame({"setting": names, **labels, **_measures([sums])}))
    return pd.concat(tables, ignore_index=True)


def overall(results: ForwardResults) -> pd.DataFrame:
    """Return a row for each setting, over all the graded clicks."""
    names, sums = list(results.backtest.settings), list(results.sums.values())
    table = pd.DataFrame({"setting": names, **_measures(sums)})
    table["moments_better"] = np.sum([_graded(each).loss < _graded(each).loss[0] for each in sums], axis=0)
    table["failed"] = [sum(failure.setting == name for failure in results.failures.values()) for name in names]

    limit = -ndtri(0.025 / max(len(names) - 1, 1))
    is_clear = table.difference.abs() > np.maximum(limit * table.difference_se, _NEGLIGIBLE * table.log_loss[0])
    findings = np.where(is_clear & _has_enough(table), np.where(table.difference < 0, BETTER, WORSE), UNCLEAR)
    return table.assign(finding=[BASELINE, *findings[1:].tolist()])


def forward_verdict(results: ForwardResults) -> Verdict:
    table = overall(results)
    baseline, rivals = table.iloc[0], table.iloc[1:]
    scope = f"{baseline.clicks:,.0f} later clicks"
    if not _has_enough(table):
        text = (
            f"There is too little to judge by: {baseline.conversions:,.0f} of {scope} converted. "
            "Raise --ahead or --steps, or use a longer log."
        )
        return Verdict(BASELINE, text)
    if rivals.empty:
        return Verdict(BASELINE, f"On {scope}, {_standing(baseline)} To try other settings, add --compare.")

    is_reliable = 4 * rivals.failed <= len(results.sums) + len(results.failures)
    better = rivals[(rivals.finding == BETTER) & is_reliable]
    best = baseline if better.empty else better.loc[better.log_loss.idxmin()]
    advice = "Keep the baseline" if better.empty else f"Use {quote(best.setting, 200)}"
    findings = [_finding(rival, len(results.sums)) for _, rival in rivals[rivals.finding != UNCLEAR].iterrows()]
    if unclear := list(rivals.setting[rivals.finding == UNCLEAR]):
        findings.append(f"{listing(unclear)} cannot be told from the baseline.")
    return Verdict(best.setting, " ".join([f"{advice}. On {scope}, {_standing(best)}", *findings]))


def _has_enough(table: pd.DataFrame) -> bool:
    return bool(min(table.conversions[0], table.clicks[0] - table.conversions[0]) >= MIN_OUTCOMES)


def _standing(row: pd.Series) -> str:
    return (
        f"the log-loss is {abs(row.gain):.1%} {'below' if row.gain >= 0 else 'above'} a constant's, and predicted "
        f"over actual is {row.predicted_over_actual:.2f}."
    )


def _finding(rival: pd.Series, moments: int) -> str:
    failed = f" Its fit failed at {rival.failed} more." if rival.failed else ""
    return (
        f"{quote(rival.setting, 200)} is {rival.finding} than the baseline, by {abs(rival.difference):.5f} with a "
        f"standard error of {rival.difference_se:.5f}, and it led at {rival.moments_better} of {moments} moments."
        f"{failed}"
    )


def _graded(sums: ForwardSums) -> Graded:
    assert sums.graded is not None  # A moment without clicks to grade is not among the results.
    return sums.graded


def _measures(moments: Sequence[ForwardSums]) -> dict[str, Floats | float]:
    total: Graded = reduce(add, map(_graded, moments))
    concordant, pairs = reduce(add, (_ranked_pairs(_graded(sums)) for sums in moments))
    return {
        "clicks": total.clicks,
        "conversions": total.conversions,
        "log_loss": total.loss / total.clicks,
        "gain": 1 - total.loss / sum(map(_constant_loss, moments)),
        "predicted_over_actual": total.predicted / (total.conversions or np.nan),
        "auc": concordant / (pairs or np.nan),
        "difference": (total.loss - total.loss[0]) / total.clicks,
        "difference_se": _standard_error(total),
    }


def _constant_loss(sums: ForwardSums) -> float:
    """The loss of giving every click the rate at which the clicks before the moment converted in the end."""
    graded, rate = _graded(sums), sums.past_conversions / (sums.past_clicks or 1)
    rate = min(max(rate, MIN_PROBABILITY), 1 - MIN_PROBABILITY)
    return float(-graded.conversions * np.log(rate) - (graded.clicks - graded.conversions) * np.log1p(-rate))


def _ranked_pairs(graded: Graded) -> tuple[Floats, float]:
    """Of the pairs of a click that converted and one that did not, count those in the right order, and all."""
    others, converters = graded.histogram[:, 0], graded.histogram[:, 1]
    concordant = (converters * (others.cumsum(axis=1) - others / 2)).sum(axis=1)
    return concordant, float(converters[0].sum() * others[0].sum())


def _standard_error(graded: Graded) -> Floats:
    """Of the mean difference. A day's clicks share its luck, but a few days cannot show how much."""
    mean = (graded.loss - graded.loss[0]) / graded.clicks
    variance = np.maximum(graded.squared_differences - graded.clicks * mean**2, 0)
    if (days := len(graded.days)) > 1:
        by_day = sum((differences - clicks * mean) ** 2 for clicks, differences in graded.days.values())
        variance = np.maximum(variance, by_day * days / (days - 1))
    return np.asarray(np.sqrt(variance) / graded.clicks)
