"""The log at its as-of, encoded and cached: all that the estimators read."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from datetime import timezone, tzinfo
from functools import partial

import numpy as np

from convprob_spark.additive import Additive, Greatest, Least, add
from convprob_spark.arrays import Floats, Integers
from convprob_spark.backends.blocks import Blocks
from convprob_spark.backends.passes import ChecksummedBlocks, PassTracker
from convprob_spark.durations import DAY, MICROS, describe_duration
from convprob_spark.errors import InputError, NeedsWholeFitError
from convprob_spark.estimator.checks.misreadings import (
    check_compact_dates,
    check_delay_unit,
    check_share_with_times,
    check_span,
)
from convprob_spark.estimator.delay.knots import delay_histogram
from convprob_spark.estimator.design.block import Block, merge_small, observe
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.sample import Sample, Sampler, row_hashes, weighted_fingerprint
from convprob_spark.estimator.likelihoods.closed import Closed, ClosedCounts
from convprob_spark.estimator.likelihoods.logistic import Decay, decayed_weight
from convprob_spark.estimator.likelihoods.value import ValueStats
from convprob_spark.estimator.steps.closed_counts import closed_counts, closed_margins, recent_counts
from convprob_spark.estimator.steps.encoding import choose_covariates
from convprob_spark.estimator.steps.outages import Gaps, block_margins
from convprob_spark.estimator.steps.update import Update, check_no_gap
from convprob_spark.estimator.terms.named import named_terms
from convprob_spark.events.blocks.input_stats import InputStats, Span, settle_as_of
from convprob_spark.events.blocks.raw import RawBlock, block_rows, followed_by
from convprob_spark.events.cohorts.reporting import Reporting
from convprob_spark.events.cohorts.timeline import end_of
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.faults import Fault
from convprob_spark.events.outages import Outage
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.summary import describe_moment
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.changes.margins import Margins
from convprob_spark.nowcast.segments import Segments
from convprob_spark.settings import ALL, Settings

_RESOLUTIONS = (DAY * MICROS, 3600 * MICROS, 60 * MICROS, MICROS, 1000, 1)
_SAMPLE_BYTES = 16 << 20


@dataclass(frozen=True)
class Log:
    """Raw blocks, with the facts about their source that the fit and its checks need."""

    blocks: Blocks[RawBlock]
    columns: Columns
    as_of: int | None = None
    """None for the latest click."""
    sources: dict[Fault, str] = field(default_factory=dict)
    """The user's column behind each kind of fault, for messages."""
    warnings: Callable[[], tuple[str, ...]] = tuple
    """Call this only once the log has been read."""
    unit_guessed: bool = False
    """Whether the unit of numeric click times was inferred from their magnitude."""
    delay_unit_guessed: bool = False
    """Whether the unit of the delays defaulted to seconds."""
    labels_guessed: bool = False
    """Whether every conversion time counts as a conversion, because there is no ``--conversion-where``."""
    end_of_date: Callable[[int], int] | None = None
    """See ``settle_as_of``."""
    value: str | None = None
    """The user's column of values, if the blocks have them."""
    is_cohorts: bool = False
    has_refund_column: bool = False
    buckets: tuple[float, ...] = ()
    """See ``estimator.delay.resolution``."""
    outages: tuple[Outage, ...] = ()
    """Those that were declared."""
    zone: tzinfo = timezone.utc
    """Whose days the fit looks at for other outages."""
    reporting: Reporting = Reporting()  # noqa: RUF009
    is_renewable: bool = False
    """Whether the model is to keep the sums of its closed clicks."""
    continues: FittedModel | None = None
    """The model that is updated. The blocks then lack the clicks that were closed in it."""


@dataclass(frozen=True)
class SnapshotStats(Additive):
    clicks: float
    conversions: float
    decayed_clicks: float
    decayed_conversions: float
    """Weighted by ``--half-life``, as ``decayed_clicks`` is."""
    converted_rows: int
    unconverted_rows: int
    histogram: Floats
    """Of the conversions that are not ``Block.undated``."""
    resolution: Least[int]
    """In microseconds."""
    click_sample: Sample
    delay_sample: Sample
    delay_weight: float
    delay_fingerprint: int
    """The checksum of the rows that the delay fit reads. ``delay_weight`` is their total weight."""
    greatest_age: Greatest[float]
    closed_clicks: float
    earlier_clicks: float
    """Those that were made by the as-of of ``Log.continues``."""
    closed_counts: ClosedCounts | None = None
    values: ValueStats | None = None
    margins: Margins | None = None


@dataclass(frozen=True)
class Snapshot:
    clicks: Blocks[Block]
    delays: Blocks[Block]
    """The rows that the delay fit reads: the converters, and under ``--delay-sample open`` the open clicks too."""
    covariates: Covariates
    candidates: Covariates
    """The encoding before any selection of terms."""
    click_sample: Block
    delay_sample: Block
    stats: SnapshotStats
    as_of: int
    span: Span
    input_stats: InputStats
    decay: Decay | None
    calendar: Calendar
    seen: tuple[float, float]
    """The log's clicks and conversions. ``stats`` has only those that the outages leave to learn from."""
    elapsed: Integers
    """That of a sample of the log's clicks, those in outages among them."""
    gaps: Gaps
    """The outages that nobody declared."""
    outcomes: tuple[str, ...] = ()
    """The covariates that were left out, because they are filled in after the conversion."""
    buckets: tuple[float, ...] = ()
    pilot_fit: Floats | None = None
    """The probability's coefficients on the sample that chose the terms."""
    closed_counts: ClosedCounts | None = None
    """Of the blocks' clicks, before the outages are left out."""
    update: Update | None = None

    @property
    def earlier(self) -> Closed | None:
        """In an update, the closed clicks that are not read."""
        return None if self.update is None else self.update.closed

    @property
    def found(self) -> tuple[Outage, ...]:
        return self.gaps.outages

    @property
    def oldest_age(self) -> float:
        """For how long any click has been observed. An outage can cut that short."""
        greatest = self.stats.greatest_age.value
        if self.update is not None:
            return (self.as_of - self.calendar.first_click) / MICROS
        return greatest if greatest < self.calendar.window - 1e-6 else (self.as_of - self.span.first) / MICROS

    @property
    def is_censored(self) -> bool:
        return self.seen != (self.stats.clicks, self.stats.conversions)

    @property
    def floor(self) -> float:
        return self.stats.resolution.value / MICROS / 2

    @property
    def step(self) -> float:
        """The log's time resolution if that is an hour or more. Finer times are taken as exact."""
        return _step(self.stats)


def _step(stats: SnapshotStats) -> float:
    return stats.resolution.value / MICROS if stats.resolution.value >= 3600 * MICROS else 0.0


def take_snapshot(
    log: Log,
    settings: Settings,
    tracker: PassTracker,
    cleanup: ExitStack,
    covariates: Covariates | None = None,
    finds_outages: bool = False,
) -> Snapshot:
    """``cleanup`` releases the snapshot's blocks. ``covariates`` is an encoding to use instead of the log's own."""
    input_stats, span = read_input_stats(log, settings, tracker)
    as_of = settle_as_of(log.as_of, span, log.end_of_date)
    covariates = covariates or choose_covariates(log.blocks, input_stats, log.columns, settings.min_count, tracker)
    before, update = log.continues, None
    if before is not None and as_of < before.metadata.as_of:
        raise NeedsWholeFitError(
            f"it is as of {describe_moment(before.metadata.as_of)}, which is after {describe_moment(as_of)}",
            "Give the later clicks too",
        )
    has_closed = before is not None and before.closed is not None and before.closed.counts.clicks > 0
    first = before.closed.first_click if before and before.closed and has_closed else span.first
    calendar = Calendar(log.zone, first, as_of, settings.window, settings.window, reporting=log.reporting)
    if before is not None and has_closed:
        update = Update.of(before, covariates, input_stats.moments, calendar, span.last, settings)
        covariates, counts = (
            update.covariates,
            recent_counts(update.closed.counts, Segments(update.covariates, calendar)),
        )
        update = replace(update, closed=replace(update.closed, counts=counts))
    rows = block_rows(log.columns)
    # With few levels, encoding a block at each use is cheaper than storing the log a second time.
    keep = input_stats.entries > input_stats.rows / 50
    since = as_of - end_of(log.reporting.known[0], log.zone) if log.reporting.is_restated else None
    encoded = log.blocks.derive(partial(_encode, covariates, as_of, settings.window, since), keep)
    clicks = ChecksummedBlocks(encoded, input_stats.fingerprint)
    cleanup.callback(clicks.release)
    oldest = as_of - span.first
    decay = None if settings.half_life is None else Decay(settings.half_life, as_of - span.last)
    segments, since_model = Segments(covariates, calendar), as_of - (as_of if before is None else before.metadata.as_of)

    def stats_of(blocks: Blocks[Block], stage: str, examined: Segments | None) -> SnapshotStats:
        facts = settings, decay, oldest, since_model, examined, log.is_renewable
        function = partial(_snapshot_stats, *facts, Sampler(rows), Sampler(rows // 2))
        return tracker.track(blocks, stage).sum(function, _SAMPLE_BYTES)

    stats = stats_of(clicks, "Encoding", segments if finds_outages else None)
    if keep and not input_stats.ledger_entries:  # The fit of repeat orders and refunds reads the raw blocks.
        log.blocks.release()

    if before is not None:
        check_no_gap(before, stats.earlier_clicks)
    _check_conversions(log, settings, input_stats, stats, as_of, span)

    margins, closed = add(stats.margins, update and closed_margins(update.closed.counts, segments)), stats.closed_counts
    gaps = Gaps(segments) if margins is None else Gaps.of(segments, margins)
    seen, sample = (stats.clicks, stats.conversions), stats.click_sample.rows()
    elapsed = sample.elapsed
    if (log.outages or gaps.outages) and settings.estimator != "naive":
        censored = ChecksummedBlocks(clicks.derive(partial(gaps.censor, _step(stats)), False), input_stats.fingerprint)
        cleanup.callback(censored.release)
        left = stats_of(censored, "Leaving out the outages", None)
        if left.converted_rows and (left.unconverted_rows or not stats.unconverted_rows):
            clicks, stats = censored, replace(left, resolution=stats.resolution, values=stats.values)
            sample = stats.click_sample.rows()
        elif log.outages:
            raise InputError(
                "A click is observed only up to its first outage, and that leaves no conversions to learn from, or no "
                "other clicks. Check --outages and the conversion feed, or use a longer log.",
                reason="The outages leave nothing to learn from",
            )

    delays = ChecksummedBlocks(clicks.derive(partial(_delay_blocks, settings, rows)), stats.delay_fingerprint)
    cleanup.callback(delays.release)
    if log.unit_guessed:
        check_span(span, as_of - elapsed)
    return Snapshot(
        clicks,
        delays,
        covariates,
        covariates,
        sample,
        stats.delay_sample.rows(),
        stats,
        as_of,
        span,
        input_stats,
        decay,
        calendar,
        seen,
        elapsed,
        gaps,
        buckets=log.buckets,
        closed_counts=closed,
        update=update,
    )


def _check_conversions(
    log: Log, settings: Settings, input_stats: InputStats, stats: SnapshotStats, as_of: int, span: Span
) -> None:
    bad = input_stats.set_aside
    bad.check(bad.conversions, stats.converted_rows, "conversions", settings.max_bad_share, log.sources)
    if stats.converted_rows == 0:
        raise InputError(
            f"There are no conversions among the {stats.clicks:,.0f} clicks, as of {describe_moment(as_of)} and "
            f"within a window of {describe_duration(settings.window)}. Check the conversion column, --as-of and "
            f"--window, and with --conversions that the keys match.{_hints(log)}",
            reason="There are no conversions",
        )
    if stats.unconverted_rows == 0 and settings.orders != ALL:
        raise InputError(
            f"All {stats.clicks:,.0f} clicks have converted, so there is no probability to estimate. "
            "The log must hold the other clicks too, with an empty or -1 conversion. If it is a table of "
            "customers, --orders all forecasts their repeat orders.",
            reason="All the clicks have converted",
        )
    if settings.half_life is not None and stats.decayed_conversions < min(1, stats.conversions / 2):
        raise InputError(
            f"With a half-life of {describe_duration(settings.half_life)} before the latest click, at "
            f"{describe_moment(span.last)}, the {stats.conversions:,.0f} conversions together weigh less than one. "
            "Use a longer --half-life.",
            reason="The half-life leaves too few conversions",
        )


def _hints(log: Log) -> str:
    """List the log's warnings under an error that they may explain."""
    unmet = () if log.labels_guessed else ("If --conversion-where compares text, its case and spaces must match.",)
    return "".join(f"\n  {warning}" for warning in (*log.warnings(), *unmet))


def read_input_stats(log: Log, settings: Settings, tracker: PassTracker) -> tuple[InputStats, Span]:
    """Read the log, and refuse one that cannot be used."""
    named_terms(settings, log.columns)  # A wrong name is refused before the read.
    input_stats: InputStats | None = tracker.read(
        log.blocks, partial(InputStats.of, settings.window, log.as_of), _SAMPLE_BYTES
    )
    if input_stats is not None:
        bad = input_stats.set_aside
        bad.check(bad.total, input_stats.rows, "clicks", settings.max_bad_share, log.sources)
    if input_stats is None or input_stats.span is None:
        when = "" if log.as_of is None else f" by the as-of, {describe_moment(log.as_of)}"
        raise InputError(
            f"The log has no clicks{when}. Check --input, --where, --weight and --as-of.", reason="There are no clicks"
        )

    if log.unit_guessed:
        check_compact_dates(input_stats.span)
    if log.labels_guessed and settings.orders != ALL:
        check_share_with_times(input_stats)
    if log.delay_unit_guessed:
        check_delay_unit(input_stats, input_stats.span, settings.window)
    return input_stats, input_stats.span


def encode_block(covariates: Covariates, as_of: int, window: float, raw: RawBlock) -> Block:
    age, delay = observe(raw.click, raw.delay, as_of, window)
    rows = raw.covariates.values, covariates.codes(raw.covariates), raw.known_age(age), delay, raw.weight
    terms, followed = (covariates.scaling, covariates.width), followed_by(as_of, raw.click, raw.followed)
    return Block(*rows, *terms, as_of - raw.click, raw.fingerprint, followed, raw.amounts, raw.until)


def _encode(
    covariates: Covariates, as_of: int, window: float, since: int | None, blocks: Iterator[RawBlock]
) -> Iterator[Block]:
    encoded = (encode_block(covariates, as_of, window, raw) for raw in blocks if len(raw.click))
    return (replace(block, since_first_download=since) for block in encoded)


def _in_delay_sample(block: Block, settings: Settings) -> Floats:
    if settings.delay_sample == "open":
        return block.converted | (block.age < settings.window)
    return block.converted


def _delay_blocks(settings: Settings, rows: int, blocks: Iterator[Block]) -> Iterator[Block]:
    for block in merge_small((block.take(_in_delay_sample(block, settings)) for block in blocks), rows):
        yield replace(block, fingerprint=weighted_fingerprint(row_hashes(block), block.weight))


def _snapshot_stats(
    settings: Settings,
    decay: Decay | None,
    oldest: int,
    since_model: int,
    segments: Segments | None,
    counts_closed: bool,
    of_clicks: Sampler,
    of_delays: Sampler,
    block: Block,
) -> SnapshotStats:
    weight, converted, fitted = block.weight, block.converted, _in_delay_sample(block, settings)
    keys, decayed = row_hashes(block), decayed_weight(block, decay)
    # The as-of is the user's choice, so it is the gaps between clicks that show the log's resolution.
    gaps, is_dated = oldest - block.elapsed[block.age < settings.window], converted & ~block.undated()[0]
    times = np.concatenate([np.rint(block.delay[converted] * MICROS).astype(np.int64), gaps])
    resolution = next(unit for unit in _RESOLUTIONS if not ((times[:50] % unit).any() or (times % unit).any()))
    margins = closed = None
    if segments is not None:
        series = segments.of(block.codes)
        margins = block_margins(segments.calendar, segments.count, series, block)
        closed = closed_counts(segments, series, block) if counts_closed else None
    return SnapshotStats(
        clicks=float(weight.sum()),
        conversions=float(weight @ converted),
        decayed_clicks=float(decayed.sum()),
        decayed_conversions=float(decayed @ converted),
        converted_rows=int(converted.sum()),
        unconverted_rows=int((~converted).sum()),
        histogram=delay_histogram(block.delay[is_dated], weight[is_dated]),
        resolution=Least(min(resolution, round(settings.window * MICROS))),
        click_sample=of_clicks(block, keys),
        delay_sample=of_delays(block, keys, fitted),
        delay_weight=float(weight @ fitted),
        delay_fingerprint=weighted_fingerprint(keys[fitted], weight[fitted]),
        greatest_age=Greatest(float(block.age.max(initial=0))),
        closed_clicks=float(weight @ block.is_closed(settings.window)),
        earlier_clicks=float(weight @ (block.elapsed >= since_model)),
        closed_counts=closed,
        margins=margins,
        values=None if block.amounts is None else ValueStats.of(block.amounts[converted], weight[converted]),
    )
