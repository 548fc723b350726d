"""Open a table of cohorts, and choose from its own data how it is read. docs/reports.md gives the rules."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.backends.table import Table, map_batches
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError, listing
from convprob_spark.events.cohorts import notes
from convprob_spark.events.cohorts.downloads import Downloads
from convprob_spark.events.cohorts.entries import ROUNDING
from convprob_spark.events.cohorts.expansion import Expansion
from convprob_spark.events.cohorts.lags import LagColumns, LagRows, LagTable
from convprob_spark.events.cohorts.names import SINGLE_DAYS, WIDE_BUCKETS, last_lags, read_buckets
from convprob_spark.events.cohorts.reporting import CLICKS, COST, COUNTS, Exposure, Reporting
from convprob_spark.events.cohorts.schedule import Schedule
from convprob_spark.events.cohorts.shape import Diagonals, lag_shares, period_end, with_first_period, withdrawn_shares
from convprob_spark.events.cohorts.survey import LAGS, Survey
from convprob_spark.events.cohorts.timeline import (
    BEYOND,
    WHOLE_DAY,
    Timeline,
    date_of,
    end_of,
    period_of,
    period_start,
    upload_dates,
)
from convprob_spark.events.columns.amounts import AmountColumn
from convprob_spark.events.columns.covariates import number_field
from convprob_spark.events.keys.columns import split_names
from convprob_spark.events.keys.join import KeyedTable
from convprob_spark.events.reader import CONVERSION, EventReader
from convprob_spark.events.spec import LogSpec
from convprob_spark.events.times.rules import MICROS_IN

_RARE = 1000.0
"""A scaled weight is about this many times the conversions."""
_MOST_RATE, _MOST_ABOVE_CLICKS = 0.5, 0.02
"""Weights are scaled above this rate, or if the cohorts with more conversions than clicks hold this share of them."""
_FALLS_IN_TOTALS = 0.2
"""Columns are running totals if they fall in no more than this share of their steps. Other counts fall in most."""
_CHANGES_ONLY, _FEWEST_REPEATS = 0.001, 50
"""Downloads list only changes if, among this many rows that list a cohort again, under this share change nothing."""
_ELAPSED_DAY, _ELAPSED_PERIOD = 0.53, 0.62
"""If lags are elapsed time, the last day or period has about this share of its usual late conversions."""
_CLEAR = 3.0
"""A log-likelihood ratio of this size settles how lags are counted."""
_WHOLE_PERIOD = 0.93
"""A last period with this share of the usual clicks is taken to be whole."""
_EXACT_DAYS = 3
"""Most of a report's conversions come in its first days, so the delay fit gives each of those a piece of its own."""
_LATEST_SPREAD = {False: 0.05, True: 0.15}
"""``Reporting.latest_spread`` for days, and for longer periods. Steep and flat delays differ by about twice this."""
_FAR = int(2 * BEYOND)


@dataclass(frozen=True)
class Cohorts:
    expansion: Expansion
    is_one_table: bool
    reporting: Reporting = Reporting()  # noqa: RUF009
    as_of: int | None = None
    """Set if the table decides it."""
    buckets: tuple[float, ...] = ()
    """The edges of the ranges inside which the delay fit knows only the interval, in seconds."""
    warnings: tuple[str, ...] = ()
    latest_date: int = 0
    """That of the latest cohort."""

    @property
    def timeline(self) -> Timeline:
        return self.expansion.timeline

    @property
    def lag_allowance(self) -> int:
        """The microseconds by which the model must follow a cohort beyond the window."""
        return (self.timeline.longest - self.timeline.window + self.timeline.wait) * DAY * MICROS

    def events(self, clicks: KeyedTable, conversions: KeyedTable, reader: EventReader) -> Table:
        rows = self.expansion.layout.rows(clicks, conversions, reader)
        return map_batches(rows, partial(self.expansion.events, reader))

    def as_truth(self, date: int) -> "Cohorts":
        """The cohorts against which a nowcast as of this date is graded."""
        layout = self.expansion.layout
        layout = replace(layout, sized_at=date) if isinstance(layout, Downloads) else layout
        return replace(self, expansion=replace(self.expansion, layout=layout, wait=0))


@dataclass(frozen=True)
class CohortOpener:
    clicks: KeyedTable
    conversions: KeyedTable
    is_one_table: bool
    reader: EventReader
    spec: LogSpec

    def open(self) -> Cohorts:
        """This costs a pass for a plain table of lags, and up to four for the others."""
        return self._downloads() if self.spec.is_restated else self._lag_table()

    @property
    def _count(self) -> pa.Field:
        return self._number(self.spec.conversion_count or "")

    def _number(self, name: str) -> pa.Field:
        return number_field(self.conversions.table.schema, name, "--conversion-count", "the data")

    @property
    def _unbounded(self) -> Timeline:
        return Timeline(_FAR, _FAR, int(self.spec.attribution.window // WHOLE_DAY), is_restated=self.spec.is_restated)

    def _survey(self, layout: LagTable | Downloads, timeline: Timeline) -> Survey | None:
        rows = layout.rows(self.clicks, self.conversions, self.reader)
        survey = rows.sum(partial(Expansion(layout, timeline).survey, self.reader))
        return survey if survey is not None and survey.sizes else None

    def _date(self, moment: int | None, otherwise: int) -> int:
        return otherwise if moment is None else int(date_of(np.array([float(moment)]), self.reader.click.zone)[0])

    def _downloads(self) -> Cohorts:
        spec, reader = self.spec, self.reader
        measure = CLICKS if spec.weight else COST if spec.cost else COUNTS
        layout = Downloads(self._count, spec.exposure.measure if spec.exposure else measure)
        listed = layout.unshuffled(self.clicks, reader).sum(partial(layout.listed, reader))
        schedule = Schedule(listed.downloads if listed else {}, reader.click.zone, spec.attribution.as_of)
        if listed is None or not listed.downloads or not len(schedule.dates):
            raise notes.no_download(layout.unshuffled(self.clicks, reader), spec)
        layout = replace(layout, schedule=schedule, period=period_of(np.array(sorted(listed.dates))))
        repeats = layout.rows(self.clicks, self.clicks, reader).sum(partial(layout.count_repeats, reader))
        again, unchanged = (0, 0) if repeats is None else repeats
        layout = replace(layout, lists_only_changes=again >= _FEWEST_REPEATS and unchanged < _CHANGES_ONLY * again)
        today, known = int(schedule.dates[-1]), tuple(schedule.dates.tolist())
        timeline = replace(self._unbounded, today=today, end=today, period=layout.period, known=known)
        if (survey := self._survey(layout, timeline)) is None:
            return Cohorts(Expansion(layout, timeline), True)
        if (uploads := upload_dates(schedule.dates[1:], survey.arrivals(schedule.dates[1:]))) is not None:
            timeline = replace(timeline, known=(known[0], *uploads.tolist()), is_batched=True)
            survey = self._survey(layout, timeline) or survey
        notes.check_totals_rows(survey)
        exposure = spec.exposure or _exposure(layout.measure, survey)
        warnings = notes.download_warnings(schedule, survey, timeline, exposure)
        return self._cohorts(layout, timeline, survey, exposure, _first_days(timeline), warnings)

    def _lag_table(self) -> Cohorts:
        lags = self._lag_columns() if self.spec.has_lag_columns else self._lag_rows()
        layout, timeline = LagTable(lags, self.is_one_table and isinstance(lags, LagRows)), self._unbounded
        if (survey := self._survey(layout, timeline)) is None:
            return Cohorts(Expansion(layout, timeline), self.is_one_table)
        has_buckets, end = isinstance(lags, LagRows) and lags.has_buckets, int(survey.dates[-1])
        timeline = replace(timeline, end=end, today=self._date(self.spec.attribution.as_of, end))
        warnings = notes.column_warnings(lags, timeline) if isinstance(lags, LagColumns) else notes.row_warnings(survey)
        # A model of an earlier format has learnt from the lags as they were written.
        if self.spec.exposure is not None or not self.spec.is_fitted:
            timeline, more = self._timeline(survey, timeline, has_buckets)
            warnings += more
        dated = [j for j, field in enumerate(self.clicks.key.fields) if field.name == self.reader.click.field.name]
        has_ranges = bool(timeline.known) or isinstance(lags, LagColumns)
        layout = replace(layout, end=timeline.end, date_part=dated[0] if dated and has_ranges else None)
        if isinstance(lags, LagColumns) and not timeline.has_period_lags:
            layout = replace(layout, shows_open_ranges=_shows_open_ranges(survey, lags, timeline.end))
        if has_ranges or survey.falls.any():
            survey = self._survey(layout, timeline) or survey
        buckets = WIDE_BUCKETS if has_buckets else _first_days(timeline) if timeline.is_batched else ()
        return self._cohorts(layout, timeline, survey, Exposure(), buckets, warnings)

    def _lag_rows(self) -> LagRows:
        column = self.reader.conversion
        is_text = column.is_delay and column.field.type == pa.string()
        has_buckets = is_text and self.conversions.table.select({CONVERSION: column.field.name}).sum(_count_buckets)
        return LagRows(self._count, bool(has_buckets))

    def _lag_columns(self) -> LagColumns:
        table, names = self.conversions.table, split_names(self.spec.conversion_count or "")
        counts, amounts = list(map(self._number, names)), split_names(self.spec.value) if self.spec.value else []
        if amounts and len(amounts) != len(names):
            raise InputError(
                f"--conversion-count names {len(names)} columns, and --value names {listing(amounts)}. Name a column "
                "of values for each lag, in the same order."
            )
        values = [AmountColumn.of(table.schema, name, "--value") for name in amounts]
        lags = last_lags([field.name for field in counts], MICROS_IN[self.reader.conversion.delay_unit] / WHOLE_DAY)
        order = np.argsort(lags).tolist()
        columns = LagColumns(
            tuple(counts[j] for j in order), tuple(values[j] for j in order if values), tuple(sorted(lags))
        )
        steps = table.select(columns.inputs(self.reader)).sum(columns.count_steps)
        return replace(columns, are_totals=steps is not None and 0 < steps.sum() >= steps[2] / _FALLS_IN_TOTALS)

    def _timeline(self, survey: Survey, timeline: Timeline, has_buckets: bool) -> tuple[Timeline, tuple[str, ...]]:
        """Find long periods, uploads in batches, and lags that count elapsed time."""
        dates, cells = survey.dates, survey.cells.tocoo()
        if (period := period_of(dates)) > 1:
            periods = cells.col / period
            if cells.col.any() and (np.abs(periods - np.rint(periods)) * period < (1 if period == 7 else 4)).all():
                return self._periods(survey, replace(timeline, period=period, has_period_lags=True))
            arrivals = (cells.row + cells.col)[cells.col < LAGS - 1]
            end = int(np.clip(arrivals.max(initial=0), dates[-1], period_end(int(dates[-1]), period)))
            timeline = replace(timeline, period=period, end=end, today=self._date(self.spec.attribution.as_of, end))
            return timeline, (notes.finer_lags(timeline),)
        if has_buckets:
            diagonals = Diagonals.of(survey, 1.0, SINGLE_DAYS)
            if diagonals.evidence(_ELAPSED_DAY) <= 0:
                return timeline, ()
            return replace(timeline, stays=diagonals.stays(), is_unsure=True), (notes.ELAPSED_BUCKETS,)
        every = np.arange(dates[0], timeline.end + 1)
        if not self.spec.has_lag_columns and (uploads := upload_dates(every, survey.arrivals(every))) is not None:
            timeline = replace(timeline, known=tuple(uploads.tolist()), is_batched=True)
        return timeline, ()

    def _periods(self, survey: Survey, timeline: Timeline) -> tuple[Timeline, tuple[str, ...]]:
        """The table ends at an as-of in its last period. Without one, that period's clicks and arrivals say when."""
        dates, period, given = survey.dates, timeline.period, self.spec.attribution.as_of
        last, whole = int(dates[-1]), period_end(int(dates[-1]), period)
        diagonals = Diagonals.of(survey, period, int(survey.cells.tocoo().col.max() / period + 1.5))
        share = max(diagonals.sizes[0] / max(diagonals.sizes[1:4].mean(), ROUNDING), 1 / period)
        is_cut = share < _WHOLE_PERIOD and diagonals.evidence(np.sqrt(share)) > 0
        end = min(last + round(share * (whole + 1 - last)) - 1, whole) if is_cut else whole
        today = self._date(given, end)
        end = min(today, whole) if today >= last and given is not None else end
        evidence = diagonals.evidence(_ELAPSED_PERIOD)
        is_elapsed, is_unsure = end == whole and evidence > 0, end < whole or evidence > -_CLEAR
        ends = period_start(dates[:1], np.arange(1, len(diagonals.sizes) + 1), period) - 1
        known, stays = tuple(np.minimum(ends, end).tolist()), diagonals.stays() if is_elapsed else ()
        timeline = replace(timeline, today=today, end=end, known=known, stays=stays, is_unsure=is_unsure)
        return timeline, (notes.period_lags(timeline, given is None),)

    def _cohorts(
        self,
        layout: LagTable | Downloads,
        timeline: Timeline,
        survey: Survey,
        exposure: Exposure,
        buckets: tuple[float, ...],
        warnings: tuple[str, ...],
    ) -> Cohorts:
        spec, lags = self.spec, layout.lags if isinstance(layout, LagTable) else None
        has_gaps = isinstance(lags, LagColumns) and lags.last_lags[-1] >= len(lags.last_lags) and timeline.period == 1
        shares = lag_shares(survey) if timeline.known or has_gaps else None
        if shares is not None and timeline.has_period_lags:
            shares = with_first_period(shares, round(timeline.period))
        spread = _LATEST_SPREAD[timeline.has_period_lags] if timeline.is_unsure else 0.0
        longest = (spec.attribution.window + spec.lag_allowance) // WHOLE_DAY if spec.is_fitted else np.inf
        withdrawn = withdrawn_shares(survey)[:, : timeline.longest]
        withdrawn = np.pad(withdrawn, [(0, 0), (timeline.wait, 0)])
        reporting = Reporting(
            tuple(date + timeline.wait for date in timeline.known if date <= timeline.today),
            not has_gaps,
            timeline.is_restated,
            timeline.period,
            exposure,
            tuple(map(tuple, withdrawn.T.tolist())) if withdrawn.any() else (),
            float(survey.falls[1] / survey.falls[0]) if survey.falls[0] else 1.0,
            spread,
        )
        decides_as_of = timeline.is_restated or (timeline.period > 1 and spec.attribution.as_of is None)
        as_of = end_of(timeline.today, self.reader.click.zone) if decides_as_of else None
        expansion = Expansion(layout, timeline, shares, exposure.scale, timeline.wait, longest)
        warnings += notes.shared_warnings(survey, timeline, reporting)
        return Cohorts(expansion, self.is_one_table, reporting, as_of, buckets, warnings, int(survey.dates[-1]))


def _first_days(timeline: Timeline) -> tuple[float, ...]:
    """The edges of the first days of delay, as ``Cohorts.buckets``."""
    days = range(max(timeline.wait, 1), timeline.wait + min(_EXACT_DAYS, timeline.longest) + 1)
    return tuple(float(day * DAY) for day in days) if len(days) > 1 else ()


def _exposure(measure: str, survey: Survey) -> Exposure:
    if survey.size <= 0:
        raise InputError(
            f"Every cohort's {measure} is 0 or empty in its latest download. "
            f"Check {'--weight' if measure == CLICKS else '--cost'}, or leave it out."
        )
    rate = survey.conversions / survey.size
    if measure == CLICKS and rate <= _MOST_RATE and survey.above_size <= _MOST_ABOVE_CLICKS * survey.conversions:
        return Exposure()
    return Exposure(measure, float(10 ** np.ceil(np.log10(_RARE * max(rate, ROUNDING)))))


def _shows_open_ranges(survey: Survey, lags: LagColumns, end: int) -> bool:
    cells = survey.cells.tocoo()
    last = np.array(lags.last_lags)[np.minimum(np.searchsorted(lags.last_lags, cells.col), len(lags.last_lags) - 1)]
    return bool(((cells.row + cells.col <= end) & (cells.row + last > end) & (cells.data > 0)).any())


def _count_buckets(batch: pa.RecordBatch) -> int:
    return int(np.isfinite(read_buckets(batch[CONVERSION])[0]).sum())
