"""What a nowcast says about the changes that it found: a notice for each series, and a caveat in each row."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from enum import IntEnum

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.errors import printable, quote
from convprob_spark.nowcast.changes.feed import Kind
from convprob_spark.nowcast.changes.findings import Findings, LogFindings, RowFindings
from convprob_spark.nowcast.segments import Segments
from convprob_spark.nowcast.verdicts import LIKELY

ALL = "the whole log"
_KEPT = 8
"""The notices of each subject that are kept. The others are only counted."""


class Subject(IntEnum):
    """From the most urgent. The first three have the numbers of their ``Kind``."""

    GAP = 1
    LAG = 2
    SURGE = 3
    OUTCOME = 4
    SHIFT = 5
    GIANT = 6


@dataclass(frozen=True)
class Notice:
    subject: Subject
    series: str
    """Such as ``campaign "brand"``, or ``ALL``."""
    first: date
    last: date
    is_ongoing: bool
    size: float
    """The observed over the usual conversions. For a giant order, the value that is not learnt from."""
    weight: float
    """Larger for what matters more."""

    @property
    def dates(self) -> str:
        return describe_dates(self.first, None if self.is_ongoing else self.last)


@dataclass(frozen=True)
class Notices:
    """The weightiest notices of each subject, so that their sum over any number of series is small."""

    kept: tuple[Notice, ...] = ()
    counts: tuple[int, ...] = (0,) * len(Subject)

    @classmethod
    def of(cls, notices: list[Notice]) -> "Notices":
        return cls() + cls(tuple(notices), tuple(sum(n.subject is each for n in notices) for each in Subject))

    def __add__(self, other: "Notices") -> "Notices":
        both = sorted(
            {*self.kept, *other.kept}, key=lambda n: (not n.is_ongoing, -round(n.weight, 6), n.series, n.first)
        )
        kept = [notice for subject in Subject for notice in [n for n in both if n.subject is subject][:_KEPT]]
        twice = {*self.kept} & {*other.kept}
        counts = zip(Subject, self.counts, other.counts, strict=True)
        return Notices(tuple(kept), tuple(a + b - sum(n.subject is each for n in twice) for each, a, b in counts))

    def without(self, subject: Subject) -> "Notices":
        counts = tuple(count * (each is not subject) for each, count in zip(Subject, self.counts, strict=True))
        return Notices(tuple(notice for notice in self.kept if notice.subject is not subject), counts)

    def about(self, subject: Subject) -> list[Notice]:
        return [notice for notice in self.kept if notice.subject is subject]

    def count(self, subject: Subject) -> int:
        return self.counts[subject - 1]

    def warnings(self) -> Iterator[str]:
        for subject, (start, each, end) in _WARNINGS.items():
            if notices := self.about(subject):
                listed = [each.format(n=notice) for notice in notices]
                more = self.count(subject) - len(notices)
                yield f"{start} {'; '.join(listed + [f'and {more:,} more'] * (more > 0))}. {end}"


_SHARE = "{n.series} {n.dates} ({n.size:.0%} of the usual)"
_WARNINGS = {
    Subject.GAP: (
        "Far fewer conversions arrived than were due, so the feed may be broken:",
        _SHARE,
        "The expected figures leave out what is missing, and any verdict that it could change is withheld. If tracking "
        "was down, declare that in --outages, and the nowcast will estimate what was lost.",
    ),
    Subject.LAG: (
        "The latest days are short of conversions, and the more so the newer they are, so the feed may lag:",
        _SHARE,
        "The expected figures leave out what is missing, and any verdict that it could change is withheld. Name the "
        "time at which each conversion reached the log in --known-time, or set --as-of to when the feed is complete.",
    ),
    Subject.SURGE: (
        "Far more conversions arrived than were due, as in a sale:",
        _SHARE,
        "That may have brought orders forward, or may last, so the bounds are wider on both sides.",
    ),
    Subject.OUTCOME: (
        "Nearly every click has converted, even among the newest, in:",
        "{n.series}",
        "So that column is probably filled in after the conversion, as a deal's stage is. The total holds, but the "
        "split cannot be trusted, and its verdicts are withheld. Group by what was known at the click.",
    ),
    Subject.SHIFT: (
        "Recent clicks convert at another rate than earlier ones:",
        _SHARE,
        "The nowcast follows the new rate, with wider bounds.",
    ),
    Subject.GIANT: (
        "A giant order counts in the value seen, but not in what is expected of other clicks:",
        "about {n.size:,.0f} in {n.series}, from a click {n.dates}",
        "Check that it is real.",
    ),
}


def _conversions(count: float) -> str:
    return f"{count:,.0f} conversions" if count >= 1.5 else "1 conversion"


def _rounded(amount: float) -> float:
    """Only what a giant order adds to a usual one is known, so it gets two digits."""
    return float(f"{amount:.2g}")


def as_date(days: int) -> date:
    return date(1970, 1, 1) + timedelta(int(days))


def describe_dates(first: date, last: date | None) -> str:
    return f"since {first}" if last is None else f"on {first}" if first == last else f"from {first} to {last}"


def log_notices(segments: Segments, findings: LogFindings | None) -> Notices:
    if findings is None:
        return Notices()
    whole = _notices(replace(findings.whole, shifts=findings.rest), lambda _: ALL)
    return Notices.of(whole) + Notices.of(
        _notices(findings.segments, lambda each: describe_series(segments.group(each)))
    )


def series_notices(findings: RowFindings | None, names: list[str], keys: Sequence[pa.Array]) -> Notices:
    """``keys`` has an array for each of the ``names``, with an entry for each series."""
    if findings is None:
        return Notices()

    def name(series: int) -> str:
        return describe_series({name: key[series].as_py() for name, key in zip(names, keys, strict=True)})

    triangle, notices = findings.triangle, []
    if findings.series is not None:
        examined = np.flatnonzero(findings.series[1] >= 0).tolist()
        notices = _notices(findings.series[0], lambda place: name(examined[place]))
    for row in np.flatnonzero(triangle.giant_value).tolist():
        day, value = as_date(triangle.click_date[row]), float(triangle.giant_value[row])
        notices.append(
            Notice(Subject.GIANT, name(int(triangle.series[row])), day, day, False, _rounded(value), abs(value))
        )
    return Notices.of(notices)


def _notices(found: Findings, name: Callable[[int], str]) -> list[Notice]:
    """``name`` describes a series by its place in ``found``."""
    dates, feed, shifts, notices = found.dates, found.feed, found.shifts, []
    first, last = as_date(dates.first), as_date(dates.first + dates.count - 1)
    for series, kind, run in feed.runs():
        # After a surge, only the clicks that were waiting are in doubt, and most of those soon convert.
        if feed.is_own[series, run].any() and (kind is not Kind.SURGE or dates.count - run.stop < dates.lags / 2):
            span = as_date(dates.first + run.start), as_date(dates.first + run.stop - 1), run.stop == dates.count
            size = float(feed.ratio[series, run].mean())
            weight = float(found.conversions[series] * (run.stop - run.start) * abs(1 - size))
            notices.append(Notice(Subject(kind), name(series), *span, size, weight))
    for series in np.flatnonzero(shifts.probability >= LIKELY).tolist():
        span = as_date(dates.first + shifts.since[series]), last, True
        notices.append(
            Notice(Subject.SHIFT, name(series), *span, float(shifts.size[series]), found.conversions[series])
        )
    for series in np.flatnonzero(found.outcomes).tolist():
        notices.append(Notice(Subject.OUTCOME, name(series), first, last, True, 1.0, found.conversions[series]))
    return notices


def describe_series(group: Mapping[str, object]) -> str:
    pairs = (f"{printable(name)} {'(empty)' if value is None else quote(value)}" for name, value in group.items())
    return ", ".join(pairs) or ALL


@dataclass(frozen=True)
class Caveats:
    """Each array has an entry for each group."""

    gap: tuple[Integers, Integers]
    lag: tuple[Integers, Integers]
    surge: tuple[Integers, Integers]
    """These three have the first and the last date that bear on the group, or -1."""
    missing: Floats
    lost: Floats
    shift: Floats
    """The factor of a change that is being followed, or NaN."""
    is_new: Mask
    giant: Floats
    is_outcome: bool

    def texts(self) -> list[str | None]:
        flags = self.gap[0] >= 0, self.lag[0] >= 0, self.surge[0] >= 0, self.lost >= 0.5, self.shift > 0
        texts: list[str | None] = [None] * len(self.lost)
        for group in np.flatnonzero(np.any([*flags, self.is_new, self.giant != 0], axis=0) | self.is_outcome).tolist():
            texts[group] = " ".join(self._sentences(group))
        return texts

    def _sentences(self, group: int) -> Iterator[str]:
        def dates(span: tuple[Integers, Integers]) -> str:
            return describe_dates(as_date(span[0][group]), as_date(span[1][group]))

        if self.is_outcome:
            yield "A grouping column seems to be filled in after the conversion, so this split cannot be trusted."
        if self.gap[0][group] >= 0:
            yield f"Far fewer conversions arrived than were due {dates(self.gap)}, as from a broken feed."
        if self.lag[0][group] >= 0:
            yield f"The feed seems to lag, and is incomplete {dates(self.lag)}."
        if max(self.gap[0][group], self.lag[0][group]) >= 0:
            yield f"About {_conversions(self.missing[group])} may be missing."
        if self.lost[group] >= 0.5:
            yield f"This counts about {_conversions(self.lost[group])} lost in a declared outage."
        if self.surge[0][group] >= 0:
            yield f"A surge {dates(self.surge)} may have brought orders forward."
        if self.shift[group] > 0:
            yield f"Recent clicks convert at about {self.shift[group]:.0%} of the earlier rate."
        if self.is_new[group]:
            yield "This group is new, so how long its conversions take is not known yet."
        if self.giant[group] != 0:
            yield f"The value includes a giant order of about {_rounded(self.giant[group]):,.0f}."
