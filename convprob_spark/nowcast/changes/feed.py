"""The dates on which far fewer or far more conversions arrived than were due.

A broken feed or a sale moves a diagonal of the triangle: the late conversions of earlier clicks move too. A campaign
that has changed moves its rows. Each run of unusual dates is put down to whichever of the two fits it better.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import pairwise

import numpy as np
from scipy.special import xlogy

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.nowcast.changes.margins import Dates, Margins
from convprob_spark.nowcast.triangle import ratio

# Evidence is a log-likelihood ratio, divided by the series' own overdispersion. These were set on the Criteo
# advertisers, so that their real outages are found within two days, and on steady simulated logs, so that few are.
EVIDENCE, ONGOING_EVIDENCE = 10.0, 7.0
"""What a past run needs, and one that reaches the last date. There are far fewer of those to choose from."""
DOUBT = 3.0
"""A run must be explained this much better by its clicks to be a real change, or be contradicted by this much."""
OUTAGE, PARTIAL_OUTAGE, SURGE = 0.05, 0.35, 2.5
"""The observed over the due conversions that each kind of run is tested at."""
PARTIAL_DISCOUNT = 0.6
"""On the evidence of a partial outage, since a holiday or a quiet week often looks like one."""
FEED_LAGS = 0.5, 1.0, 2.0, 4.0, 8.0
"""The mean days by which a feed may lag."""
CLOSED = 0.2
"""A past gap in which the clicks also fell below this share was a closure, and lost nothing."""
WEEKDAY_PRIOR = 5.0
FEWEST_DATES = 7
"""A series needs this many usual dates, to show how much they vary."""

_LEAST_DISPERSION = 0.005
_DECLARED_SHARE = 0.25
_COMPLETE = 0.95
_USUAL_FOR_SURGE = 2
"""A surge needs this many usual dates for each unusual one. Otherwise it is only how much the series varies."""
_DENYING_SHARE = 0.1


class Kind(IntEnum):
    USUAL = 0
    GAP = 1
    LAG = 2
    SURGE = 3


@dataclass(frozen=True)
class Feed:
    """Each array has a row for each series, and a column for each date."""

    kind: Integers
    ratio: Floats
    """The observed over the due conversions. It is 1 on a usual date."""
    is_own: Mask
    """False where the run is that of all series together."""
    realised: Floats
    """As ``ratio``, but always the series' own, and for declared outages too."""
    factors: Floats
    """On each date's arrivals, for its weekday and ``realised``."""

    @property
    def has_own(self) -> Mask:
        """By series."""
        return np.asarray(self.is_own.any(axis=1))

    def runs(self) -> Iterator[tuple[int, Kind, slice]]:
        """Yield the series, the kind and the dates of each unusual run."""
        for series in np.flatnonzero(self.kind.any(axis=1)).tolist():
            edges = np.flatnonzero(np.diff(self.kind[series], prepend=0, append=0)).tolist()
            for start, stop in pairwise(edges):
                if kind := Kind(self.kind[series, start]):
                    yield series, kind, slice(start, stop)


def examine_log(margins: Margins, dates: Dates | None = None) -> tuple[Feed, Feed]:
    """Examine all the segments together, and then each. A run is theirs together unless a good part of them deny it."""
    whole, sizes = examine(margins.total(), dates), margins.by_lag.sum(axis=1)
    own = examine(margins, dates, whole)
    is_denied = sizes @ ((whole.kind != Kind.USUAL) & (own.kind == Kind.USUAL)) > _DENYING_SHARE * sizes.sum()
    if not is_denied.any():
        return whole, own
    whole = replace(whole, kind=whole.kind * ~is_denied, ratio=np.where(is_denied, 1.0, whole.ratio))
    return whole, examine(margins, dates, whole)


def examine(margins: Margins, dates: Dates | None = None, whole: Feed | None = None) -> Feed:
    """``whole`` is the feed of all series together. A series shares its runs unless its own arrivals deny them.

    Without ``dates``, the log is one of clicks.
    """
    search = _Search(margins, 1.0 if dates is None else dates.detail)
    for _, kind, run in () if whole is None else whole.runs():
        assert whole is not None
        search.share(kind, run, whole.ratio[0, run])
    is_shared = search.kind != Kind.USUAL
    search.find(Kind.GAP, OUTAGE)
    if (
        dates is None or dates.has_sizes
    ):  # Otherwise these cannot be told from a holiday, after which the reports catch up.
        search.find_lag()
        search.find(Kind.GAP, PARTIAL_OUTAGE, PARTIAL_DISCOUNT)
    search.cap_residuals()
    search.find(Kind.SURGE, SURGE)
    realised = np.where(search.is_usual, 1.0, ratio(search.observed, search.due, 0.0))
    return Feed(search.kind, search.ratio, (search.kind > 0) & ~is_shared, realised, search.factors * realised)


class _Search:
    def __init__(self, margins: Margins, detail: Floats | float) -> None:
        self.margins, self.observed, self._detail = margins, margins.by_arrival, np.asarray(detail)
        self.kind, self.ratio = np.zeros(self.observed.shape, np.int8), np.ones(self.observed.shape)
        self._is_declared = margins.declared > _DECLARED_SHARE * margins.exposure
        self._most = np.inf
        self._refit()

    def cap_residuals(self) -> None:
        """Otherwise the dates of a large surge would hide each other, by raising the dispersion."""
        self._most = 2 * SURGE
        self._refit()

    @property
    def is_usual(self) -> Mask:
        return np.asarray((self.kind == Kind.USUAL) & ~self._is_declared)

    def _refit(self) -> None:
        """Estimate what was due on each date, and how much dates vary, from the other usual dates."""
        is_usual, plain = self.is_usual, self.margins.same_day_due + self.margins.late_due_by_arrival
        observed, dates = self.observed * is_usual, np.arange(is_usual.shape[1])
        level = ratio(_total(observed), _total(plain * is_usual), 1.0)
        same_weekday = (dates[:, None] % 7 == dates % 7) & (dates[:, None] != dates)
        seen, due = observed @ same_weekday, (level * plain * is_usual) @ same_weekday
        self.factors = level * (WEEKDAY_PRIOR + seen) / (WEEKDAY_PRIOR + due)
        self.due = plain * self.factors
        capped = np.minimum(self.observed, self._most * (self.due + 1))
        is_usual = is_usual & (self._detail > 0)
        excess, squares = ((capped - self.due) ** 2 - self.due) * is_usual, self.due**2 * is_usual
        dispersion = np.maximum(ratio(_total(excess) - excess, _total(squares) - squares, 0.0), _LEAST_DISPERSION)
        has_past = _total(is_usual & (self.due > 0)) >= FEWEST_DATES
        self._weight = has_past * ~self._is_declared * self._detail / (1 + dispersion * self.due)

    def _evidence(self, factor: Floats | float, dates: slice = slice(None)) -> Floats:
        """For each series and date, that its due conversions were multiplied by ``factor``."""
        observed, due = self.observed[:, dates], self.due[:, dates]
        return np.asarray(self._weight[:, dates] * (observed * np.log(factor) - (factor - 1) * due))

    def share(self, kind: Kind, run: slice, factor: Floats) -> None:
        agrees = self._evidence(np.maximum(factor, OUTAGE), run).sum(axis=1) > -DOUBT
        chosen = agrees[:, None] & self.is_usual[:, run]
        self.kind[:, run][chosen], self.ratio[:, run] = kind, np.where(chosen, factor, self.ratio[:, run])
        self._refit()

    def find(self, kind: Kind, factor: float, discount: float = 1.0) -> None:
        """Mark each series' strongest run, and look again with what was due corrected for it."""
        tried = np.zeros(self.kind.shape, bool)
        while True:
            evidence = np.where((self.kind == Kind.USUAL) & ~tried, discount * self._evidence(factor), -1e6)
            running = np.pad(evidence.cumsum(axis=1), [(0, 0), (1, 0)])
            gain = (running - np.minimum.accumulate(running, axis=1))[:, 1:]
            gain[:, -1] += EVIDENCE - ONGOING_EVIDENCE
            candidates = np.flatnonzero(gain.max(axis=1) > EVIDENCE).tolist()
            if not candidates:
                return
            by_click = self.margins.due_by_click(self.factors * self.ratio)
            for series in candidates:
                stop = int(gain[series].argmax()) + 1
                run = slice(stop - 1 - int(running[series, :stop][::-1].argmin()), stop)
                tried[series, run] = True
                if self._is_diagonal(series, kind, run, by_click):
                    self._mark(series, kind, self._widened(series, run, factor))
            self._refit()

    def _is_diagonal(self, series: int, kind: Kind, run: slice, by_click: tuple[Floats, Floats]) -> bool:
        """Whether the run's arrivals explain it better than its clicks do, and it was no closure."""
        margins, is_other = self.margins, self.is_usual[series]
        is_other[run] = False
        observed, due = self.observed[series, is_other], self.due[series, is_other]
        level = (observed.sum() + 1) / (due.sum() + 1)
        excess = ((observed - level * due) ** 2 - level * due).sum() / max(((level * due) ** 2).sum(), 1e-9)
        weight = 1 / (1 + max(excess, _LEAST_DISPERSION) * level * self.due[series, run].mean())
        if kind is Kind.SURGE:  # A sale also brings instant orders, so only the late ones tell it from a real rise.
            if is_other.sum() < max(_USUAL_FOR_SURGE * (~is_other).sum(), FEWEST_DATES):
                return False
            observed, due = margins.late_by_arrival[series], margins.late_due_by_arrival[series] * self.factors[series]
            level = (observed[is_other].sum() + 1) / (due[is_other].sum() + 1)
            diagonal = _deviance(observed[run].sum(), level * due[run].sum())
            rows = _best_rows(margins.late_by_click[series], level * by_click[1][series], run)
            return bool(weight * (diagonal - rows) > -DOUBT)
        before = margins.exposure[series, max(run.start - 7, 0) : run.start]
        is_past = run.stop < len(is_other) or self.due[series, -7:].sum() < 1
        if is_past and margins.exposure[series, run].mean() * len(before) < CLOSED * before.sum():
            return False
        observed, due = self.observed[series, run].sum(), level * self.due[series, run].sum()
        rows = _best_rows(margins.by_click[series], level * by_click[0][series], run)
        lead = weight * (_deviance(observed, due) - rows)
        # Where almost nothing came, a broken feed gets the benefit of the doubt. Otherwise the campaign gets it.
        return bool(lead > (-DOUBT if observed < (OUTAGE + PARTIAL_OUTAGE) / 2 * due else DOUBT))

    def _widened(self, series: int, run: slice, factor: float) -> slice:
        """A run seldom starts or ends at midnight, so add a neighbouring date that is about half as unusual."""
        is_edge = np.append((self._evidence((1 + factor) / 2)[series] > 0) & self.is_usual[series], False)
        return slice(run.start - is_edge[run.start - 1], run.stop + is_edge[run.stop])

    def find_lag(self) -> None:
        """Under exponential lags, the share of a date's conversions that is known rises towards 1 with its age."""
        age, mean = np.arange(self.observed.shape[1])[::-1], np.array(FEED_LAGS)[:, None]
        known = 1 - mean * (np.exp(-age / mean) - np.exp(-(age + 1) / mean))
        evidence = np.array([(self._evidence(each) * self.is_usual).sum(axis=1) for each in known])
        # The last dates of a long lag have been taken for a gap already.
        needed = np.where(self.kind[:, -1] == Kind.GAP, DOUBT, ONGOING_EVIDENCE)
        if not len(candidates := np.flatnonzero((evidence.max(axis=0) > needed) & (self.kind[:, -1] <= Kind.GAP))):
            return
        by_click = self.margins.due_by_click(self.factors)[0]
        for series in candidates.tolist():
            shares = known[evidence[:, series].argmax()]
            run = slice(int((shares < _COMPLETE).argmax()), len(age))
            diagonal = self.observed[series] @ np.log(shares) - self.due[series] @ (shares - 1)
            rows = _best_rows(self.margins.by_click[series], by_click[series], run)
            if diagonal > rows:
                self._mark(series, Kind.LAG, run)
        self._refit()

    def _mark(self, series: int, kind: Kind, run: slice) -> None:
        chosen = run.start + np.flatnonzero(~self._is_declared[series, run])
        realised = ratio(self.observed[series, chosen], self.due[series, chosen], 1.0)
        self.kind[series, chosen] = kind
        self.ratio[series, chosen] = np.maximum(realised, 1) if kind is Kind.SURGE else np.minimum(realised, 1)


def _total(values: Floats | Mask) -> Floats:
    return np.asarray(values.sum(axis=1, keepdims=True))


def _deviance(observed: Floats, due: Floats) -> Floats:
    """The Poisson log-likelihood ratio of a factor that is fitted to these conversions."""
    return np.asarray(xlogy(observed, observed / np.maximum(due, 1e-9)) - observed + due)


def _best_rows(observed: Floats, due: Floats, run: slice) -> float:
    """The same for the clicks from any date to the end of the run."""
    return float(_deviance(observed[: run.stop][::-1].cumsum(), due[: run.stop][::-1].cumsum()).max())
