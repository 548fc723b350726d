"""Whether to trust a nowcast. A check fails only if it misses its threshold by more than chance explains."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from scipy.special import betainc

from convprob_spark.backtest.moments import MATURE, YOUNG, Moment
from convprob_spark.backtest.nowcast.grades import LARGE_CELL, SUMS
from convprob_spark.backtest.nowcast.targets import CONVERSIONS, NOWCAST, ORDERS, RIVALS, VALUE, Layout, Quantity
from convprob_spark.backtest.result import Verdict, fails_too_often

_MIN_CELLS, _MIN_PENDING = 20, 30
_MAX_BIAS = 0.1
_MAX_EXCESS_ERROR = 0.1
_STANDARD_ERRORS = 2
_MIN_COVERAGE, _SIGNIFICANCE = 0.9, 0.05

_RULES = (
    f"A verdict takes {_MIN_CELLS} cells, and {_MIN_PENDING} pending conversions that were expected or that came. It "
    "rests on the mature moments if they have that many, and otherwise on the young ones.",
    f"The estimates fail if their bias is beyond {_MAX_BIAS:.0%}, or if their error is over {_MAX_EXCESS_ERROR:.0%} "
    f"above that of a rival with a lower RMSE, in each case by more than {_STANDARD_ERRORS} standard errors over the "
    "cells. They also fail if over a quarter of the fits do.",
    f"The intervals fail if their coverage, of all cells or of the large ones, is below {_MIN_COVERAGE:.0%} by a "
    f"one-sided binomial test at the {_SIGNIFICANCE:.0%} level. Where moments grade the same days, the number of cells "
    "is scaled down so that each day counts once.",
)
_ADVICE = {"yes": "trust {}", "estimates-only": "trust {}'s estimates, but not its intervals", "no": "do not trust {}"}


@dataclass(frozen=True)
class Evidence:
    layout: Layout
    sums: Mapping[Quantity, pd.DataFrame]
    """The rows of ``sums_frame`` for each moment, with its ``stage``, ``as_of`` and ``log_days``."""
    days: Mapping[Moment, Sequence[int]]
    """The dates that were graded at each moment."""
    failed: Sequence[Moment]

    def verdict(self, quantity: Quantity) -> Verdict:
        mature, young = (self._stage(stage, quantity) for stage in (MATURE, YOUNG))
        if (stage := mature or young) is None:
            text = (
                f"There is too little to grade to say whether to trust {self.layout.subject}. That takes, among the "
                f"mature moments or among the young ones, {_MIN_CELLS} cells and {_MIN_PENDING} pending conversions on "
                "distinct days. Use a longer log, or raise --steps."
            )
            return Verdict(text, {"trust": "unknown", "stage": None}, _RULES)
        scope = "on this log" if mature else "while this log is younger than its window"
        trust, advice = stage.judge(f"For {quantity.name}, {scope}" if quantity.name else scope.capitalize())
        sentences = [advice, stage.describe()]
        if not mature:
            sentences.append("Too little could be graded to say how it does once the log is older.")
        elif young:
            young_trust, young_advice = young.judge("On a log like this that is younger than its window")
            sentences += [young_advice] if young_trust != trust else []
        return Verdict(" ".join(sentences), {"trust": trust, "stage": stage.name}, _RULES)

    def headline(self) -> Verdict:
        """The verdict on the conversions. Customers have none to come, so theirs is on the value, or on the orders."""
        verdicts = [self.verdict(quantity) for quantity in self.sums]
        return verdicts[int(ORDERS in self.sums and verdicts[0].entries["trust"] == "unknown")]

    def _stage(self, name: str, quantity: Quantity) -> "_Stage | None":
        """Return None if the stage has too few conversions to judge by."""

        def totals(sums: pd.DataFrame) -> pd.DataFrame:
            return sums[sums.stage == name].groupby("method")[list(SUMS)].sum()

        moments = [moment for moment in self.days if moment.stage == name]
        if not (days := [day for moment in moments for day in self.days[moment]]):
            return None
        counted = ORDERS if quantity != CONVERSIONS and ORDERS in self.sums else CONVERSIONS
        own, distinct = totals(self.sums[counted]).loc[NOWCAST], len(set(days)) / len(days)
        if round(own.cells * distinct) < _MIN_CELLS or max(own.actual, own.predicted) * distinct < _MIN_PENDING:
            return None
        sums, failed = totals(self.sums[quantity]), sum(moment.stage == name for moment in self.failed)
        return _Stage(
            name, self.layout, quantity, sums.loc[NOWCAST], sums.drop(NOWCAST), len(moments), failed, distinct
        )


@dataclass(frozen=True)
class _Stage:
    """The ``SUMS`` of the nowcast and of its rivals, over the young moments or over the mature ones."""

    name: str
    layout: Layout
    quantity: Quantity
    own: pd.Series
    rivals: pd.DataFrame
    moments: int
    failed: int
    distinct: float
    """The number of distinct graded days, over their number with repeats."""

    def judge(self, scope: str) -> tuple[str, str]:
        """Return the JSON's ``trust``, and a sentence that starts with ``scope`` and names the faults."""
        estimates, intervals = list(self._estimate_faults()), list(self._interval_faults())
        trust, faults = "no" if estimates else "estimates-only" if intervals else "yes", estimates + intervals
        reasons = ", and ".join([", ".join(faults[:-1]), faults[-1]] if len(faults) > 1 else faults)
        return trust, f"{scope}, {_ADVICE[trust].format(self.layout.subject)}{': ' if reasons else ''}{reasons}."

    def _estimate_faults(self) -> Iterator[str]:
        own, fits = self.own, self.moments + self.failed
        if fails_too_often(self.failed, fits):
            yield f"the fit failed at {self.failed} of {fits} moments"
        excess = own.predicted - own.actual
        if abs(excess) > _MAX_BIAS * own["size"] + self._noise(excess, own.squared_error):
            less, more = ("little", "much") if self.quantity == VALUE else ("few", "many")
            yield f"it expected too {more if excess > 0 else less} {self.quantity.name or 'conversions'}"
        for name, rival in self.rivals.sort_values("absolute_error", kind="stable").iterrows():
            gap = own.absolute_error - rival.absolute_error
            is_clear = gap > _MAX_EXCESS_ERROR * rival.absolute_error + self._noise(gap, rival.squared_gap)
            # In cells that mostly get nothing, 0 has a lower absolute error than the true mean, but not a lower square.
            if is_clear and rival.squared_error < own.squared_error:
                yield f"{RIVALS[name]} was clearly more accurate"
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
                f"cells where it expected {LARGE_CELL} or more conversions"
            )

    def _noise(self, total: float, squares: float) -> float:
        """Return how far chance may move a total over the cells, given the sum of its terms' squares."""
        return _STANDARD_ERRORS * math.sqrt(max(squares - total**2 / self.own.cells, 0) / self.distinct)

    def _covers_too_few(self, held: float, cells: float) -> bool:
        """The incomplete beta function is the binomial's tail, and takes counts that are not whole."""
        held, missed = held * self.distinct, (cells - held) * self.distinct
        return bool(missed > 0 and betainc(missed, held + 1, 1 - _MIN_COVERAGE) < _SIGNIFICANCE)

    def describe(self) -> str:
        own, best = self.own, self.rivals.loc[self.rivals.absolute_error.idxmin()]
        what = "in value" if self.quantity == VALUE else self.quantity.name or "conversions"
        text = (
            f"At {self.moments} {self.name} moment{'s' * (self.moments != 1)}, it expected {own.predicted:,.0f} more "
            f"{what}, and {own.actual:,.0f} came."
        )
        if own["size"] > 0:
            rival = f"{'the best rival, ' if len(self.rivals) > 1 else ''}{RIVALS[best.name]}"
            text += f" Its error was {own.absolute_error / own['size']:.0%}, against "
            text += f"{best.absolute_error / own['size']:.0%} for {rival}."
            if best.absolute_error < own.absolute_error and own.squared_error < best.squared_error:
                text += f" By squared error, {self.layout.subject} did better."
        if own.bounded_cells:
            share = own.bounded_held / own.bounded_cells
            text += f" Its 95% intervals held in {share:.0%} of {own.bounded_cells:,.0f} cells."
        return text
