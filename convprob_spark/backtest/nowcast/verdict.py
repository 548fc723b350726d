"""Whether to trust the nowcast. A check fails only if it misses its threshold by more than chance explains."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
from scipy.special import betainc

from convprob_spark.backtest.moments import MATURE, YOUNG
from convprob_spark.backtest.nowcast.grades import CAPE_COD, CHAIN_LADDER, LARGE_CELL, NOWCAST, SUMS, UNCORRECTED
from convprob_spark.backtest.nowcast.run import NowcastResults

YES, ESTIMATES_ONLY, NO, UNKNOWN = "yes", "estimates-only", "no", "unknown"

_MIN_CELLS, _MIN_PENDING = 20, 30
_MAX_FAILED = 0.25
_MAX_BIAS = 0.1
_MAX_EXCESS_ERROR = 0.1
_STANDARD_ERRORS = 2
_MIN_COVERAGE, _SIGNIFICANCE = 0.9, 0.05

RULES = (
    f"A verdict takes {_MIN_CELLS} cells, and {_MIN_PENDING} pending conversions that were expected or that came. It "
    "rests on the mature moments if they have that many, and otherwise on the young ones.",
    f"The estimates fail if their bias is beyond {_MAX_BIAS:.0%}, or if their error is over {_MAX_EXCESS_ERROR:.0%} "
    f"above that of a rival with a lower RMSE, in each case by more than {_STANDARD_ERRORS} standard errors over the "
    f"cells. They also fail if over {_MAX_FAILED:.0%} of the fits do.",
    f"The intervals fail if their coverage, of all cells or of the large ones, is below {_MIN_COVERAGE:.0%} by a "
    f"one-sided binomial test at the {_SIGNIFICANCE:.0%} level. Where moments share click days, the number of cells is "
    "scaled down so that each day counts once.",
)

_RIVALS = {CAPE_COD: "Cape Cod", CHAIN_LADDER: "the chain ladder", UNCORRECTED: "the uncorrected count"}
_ADVICE = {
    YES: "trust the nowcast",
    ESTIMATES_ONLY: "trust the nowcast's estimates, but not its intervals",
    NO: "do not trust the nowcast",
}


@dataclass(frozen=True)
class Verdict:
    trust: str
    stage: str | None
    """The moments that it rests on."""
    text: str


@dataclass(frozen=True)
class _Evidence:
    """What the moments of one stage show."""

    sums: pd.DataFrame
    """The ``SUMS`` of each method."""
    moments: int
    failed: int
    distinct: float
    """The share of the graded click days that are not repeats from another moment."""
    of_value: bool = False

    @classmethod
    def of(cls, results: NowcastResults, stage: str, of_value: bool) -> "_Evidence | None":
        """Return None if there are too few conversions to judge by."""
        moments = [moment for moment in results.moments if moment.stage == stage]
        if not moments:
            return None
        days = [day for moment in moments for day in moment.click_days]
        sums = results.sums[results.sums.stage == stage].groupby("method")[list(SUMS)].sum()
        own, distinct = sums.loc[NOWCAST], len(set(days)) / len(days)
        if round(own.cells * distinct) < _MIN_CELLS or max(own.actual, own.predicted) * distinct < _MIN_PENDING:
            return None
        if of_value and (values := results.value_sums) is not None:
            sums = values[values.stage == stage].groupby("method")[list(SUMS)].sum()
        return cls(sums, len(moments), sum(moment.stage == stage for moment in results.failures), distinct, of_value)

    @property
    def own(self) -> pd.Series:
        return self.sums.loc[NOWCAST]

    def judge(self) -> tuple[str, list[str]]:
        """Return how far to trust the nowcast, and the faults that were found."""
        estimates, intervals = list(self._estimate_faults()), list(self._interval_faults())
        return NO if estimates else ESTIMATES_ONLY if intervals else YES, estimates + intervals

    def _estimate_faults(self) -> Iterator[str]:
        own, fits = self.own, self.moments + self.failed
        if self.failed > _MAX_FAILED * fits:
            yield f"the fit failed at {self.failed} of {fits} moments"
        excess = own.predicted - own.actual
        if abs(excess) > _MAX_BIAS * own.actual + self._noise(excess, own.squared_error):
            less, more = ("little value", "much value") if self.of_value else ("few conversions", "many conversions")
            yield f"it expected too {more if excess > 0 else less}"
        for name, rival in self.sums.loc[list(_RIVALS)].sort_values("absolute_error", kind="stable").iterrows():
            gap = own.absolute_error - rival.absolute_error
            is_clear = gap > _MAX_EXCESS_ERROR * rival.absolute_error + self._noise(gap, rival.squared_gap)
            # In cells that mostly get nothing, 0 has a lower absolute error than the true mean, but not a lower square.
            if is_clear and rival.squared_error < own.squared_error:
                yield f"{_RIVALS[name]} was clearly more accurate"
                return

    def _interval_faults(self) -> Iterator[str]:
        own = self.own
        if own.bounded_cells < own.cells:
            yield f"{own.cells - own.bounded_cells:,.0f} cells had no interval"
        if self._covers_too_few(own.bounded_held, own.bounded_cells):
            yield "its coverage was too low"
        elif self._covers_too_few(own.large_held, own.large_cells):
            yield (
                f"its intervals held in only {own.large_held / own.large_cells:.0%} of the {own.large_cells:,.0f} "
                f"cells where it expected {LARGE_CELL} or more{' conversions' * self.of_value}"
            )

    def _noise(self, total: float, squares: float) -> float:
        """Return how far chance may move a total over the cells, given the sum of its terms' squares."""
        return _STANDARD_ERRORS * math.sqrt(max(squares - total**2 / self.own.cells, 0) / self.distinct)

    def _covers_too_few(self, held: float, cells: float) -> bool:
        """The incomplete beta function is the binomial's tail, and takes counts that are not whole."""
        held, missed = held * self.distinct, (cells - held) * self.distinct
        return bool(missed > 0 and betainc(missed, held + 1, 1 - _MIN_COVERAGE) < _SIGNIFICANCE)

    def describe(self, stage: str) -> str:
        own, errors = self.own, self.sums.absolute_error
        text = (
            f"At {self.moments} {stage} moment{'s' * (self.moments != 1)}, it expected {own.predicted:,.0f} more "
            f"{'in value' if self.of_value else 'conversions'}, and {own.actual:,.0f} came."
        )
        if own.actual > 0:
            best = errors[list(_RIVALS)].idxmin()
            text += (
                f" Its error was {errors[NOWCAST] / own.actual:.0%}, against {errors[best] / own.actual:.0%} for the "
                f"best rival, {_RIVALS[best]}."
            )
            if errors[best] < errors[NOWCAST] and own.squared_error < self.sums.squared_error[best]:
                text += " By squared error, the nowcast did better."
        if own.bounded_cells:
            share = own.bounded_held / own.bounded_cells
            text += f" Its 95% intervals held in {share:.0%} of {own.bounded_cells:,.0f} cells."
        return text


def nowcast_verdict(results: NowcastResults, of_value: bool = False) -> Verdict:
    """The first sentence of the text says whether to trust the nowcast, and the others say why."""
    mature, young = (_Evidence.of(results, stage, of_value) for stage in (MATURE, YOUNG))
    evidence, stage = (mature, MATURE) if mature else (young, YOUNG)
    if evidence is None:
        text = (
            "There is too little to grade to say whether to trust the nowcast. That takes, among the mature moments or "
            f"among the young ones, {_MIN_CELLS} cells and {_MIN_PENDING} pending conversions on distinct click days. "
            "Use a longer log, or raise --steps."
        )
        return Verdict(UNKNOWN, None, text)
    trust, faults = evidence.judge()
    scope = "On this log" if mature else "While this log is younger than its window"
    scope = f"For value, {scope[0].lower()}{scope[1:]}" if of_value else scope
    sentences = [_advice(scope, trust, faults), evidence.describe(stage)]
    if not mature:
        sentences.append("Too little could be graded to say how it does once the log is older.")
    elif young and (then := young.judge())[0] != trust:
        sentences.append(_advice("On a log like this that is younger than its window", *then))
    return Verdict(trust, stage, " ".join(sentences))


def _advice(scope: str, trust: str, faults: list[str]) -> str:
    reasons = ", and ".join([", ".join(faults[:-1]), faults[-1]] if len(faults) > 1 else faults)
    return f"{scope}, {_ADVICE[trust]}{': ' if reasons else ''}{reasons}."
