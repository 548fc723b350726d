"""A nowcast from start to end: one pass over the log builds the triangle, and all later steps read only that.

The triangle stays where it is, partitioned by series. What comes back to the driver does not grow with the groups.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats
from convprob_spark.backends.table import Table
from convprob_spark.durations import DAY
from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.events.cohorts.reporting import Reporting
from convprob_spark.events.columns.hashing import HASH
from convprob_spark.model.fitted import FittedModel
from convprob_spark.nowcast.batches import Batches, WholeLog
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.calibration import Calibration, Misses
from convprob_spark.nowcast.changes.findings import LogFindings
from convprob_spark.nowcast.changes.margins import OUTCOME_SHARE
from convprob_spark.nowcast.changes.notices import Notices, Subject, log_notices, series_notices
from convprob_spark.nowcast.columns import COLUMNS, Needs, column_names
from convprob_spark.nowcast.comparison import Baseline, comparison_warnings
from convprob_spark.nowcast.credibility import Regression
from convprob_spark.nowcast.factors import Adjusted, Factors
from convprob_spark.nowcast.figures import Figures
from convprob_spark.nowcast.forecast import Groups, forecast_by_arrival, forecast_by_click
from convprob_spark.nowcast.grouping import Grouping, Key, check_names
from convprob_spark.nowcast.horizons import stack_horizons
from convprob_spark.nowcast.money_checks import MoneyCounts, mean_margin, unforecast_warnings
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.nowcast.orders.levels import LevelPrior
from convprob_spark.nowcast.segments import Segments
from convprob_spark.nowcast.spend.tables import Spend
from convprob_spark.nowcast.triangle import Packing
from convprob_spark.settings import ALL
from convprob_spark.workflows.models import TrainedModel


@dataclass(frozen=True)
class Extent:
    """The time that a log covers, and on which dates it reports."""

    span: Span
    as_of: int
    reporting: Reporting


@dataclass(frozen=True)
class View:
    """One table that can be read off a triangle. Its grouping has the triangle's series, and any periods."""

    grouping: Grouping
    options: NowcastOptions
    with_curves: bool = False
    """Whether the rows have their payback curves too."""


@dataclass(frozen=True)
class Nowcast:
    table: Table
    warnings: list[str]
    notices: Notices
    """What is unusual in the log. The warnings say it too."""
    view: View
    source: "FittedTriangle"
    """Gives other views of the same triangle."""
    horizons: "Table | None" = None
    """If several horizons were given, the rows of them all. The other fields are those of the longest."""

    @property
    def rows(self) -> Table:
        return self.horizons or self.table

    @property
    def grouping(self) -> Grouping:
        return self.view.grouping

    @property
    def as_of(self) -> int:
        return self.source.calendar.as_of

    @property
    def totals(self) -> dict[str, float]:
        """The clicks and conversions of the whole log, and its pending conversions, repeat orders and refunds."""
        whole, targets = self.source.whole.as_one_series, self.source.factors.targets.sum(axis=(1, 2))
        pending = dict(zip(("pending", "value", "repeats", "repeat_value", "refunds"), targets, strict=False))
        return {"clicks": whole.real_clicks.sum(), "conversions": whole.conversions.sum(), **pending}


@contextmanager
def run_nowcast(
    model: TrainedModel,
    events: Table,
    grouping: Grouping,
    extent: Extent,
    options: NowcastOptions,
    spend: Spend | None,
) -> Iterator[Nowcast]:
    """``events`` has the columns that the grouping carries. The triangles are held until the context ends."""
    keys, horizons = [key.name for key in grouping.keys.values()], options.horizons
    with ExitStack() as held:
        each = [replace(options, horizon=text) for text in horizons.values()] or [options]
        results = [held.enter_context(_nowcast(model, events, grouping, extent, one, spend)) for one in each]
        result = replace(results[-1], table=results[-1].table.sort(keys))
        if len(results) == 1:
            yield result
            return
        yield replace(result, horizons=stack_horizons([one.table for one in results], horizons, keys))


@contextmanager
def _nowcast(
    model: TrainedModel,
    events: Table,
    grouping: Grouping,
    extent: Extent,
    options: NowcastOptions,
    spend: Spend | None,
) -> Iterator[Nowcast]:
    """The nowcast at one horizon, which has a triangle of its own."""
    fitted, warnings = model.fitted, list[str]()
    assert fitted.delay is not None
    span, as_of, reporting = extent.span, extent.as_of, extent.reporting
    window, step = fitted.metadata.window, DAY if reporting.is_restated else fitted.delay.family.step
    calendar = Calendar(grouping.zone, span.first, as_of, window, options.horizon_seconds or window, step, reporting)
    parameters = 0 if fitted.cross_covariance is None else sum(fitted.cross_covariance.shape)
    batches = Batches(grouping.series, Packing(calendar, parameters), options.baseline is not None)
    _baseline(fitted, View(grouping, options))  # A wrong one is refused before the log is read.

    without_covariances = replace(
        fitted, covariance=None, delay_covariance=None, cross_covariance=None, wide_covariance=None, closed=None
    )
    is_cost_per_click = model.options.conversion_count is None
    rows = events.map(partial(batches.of_events, without_covariances, is_cost_per_click), batches.schema)
    if spend is not None:
        reader, warnings = spend.reader(span, as_of)
        rows = rows.union(spend.rows.map(partial(batches.of_spend, reader), batches.schema))

    with rows.shuffle(HASH).map(batches.merged, batches.schema).kept() as triangle:
        whole = triangle.sum(batches.whole_log)
        assert whole is not None  # The span has clicks.
        fitted_triangle = FittedTriangle(model, batches, triangle, whole, *_factors(fitted, batches, triangle, whole))
        (result,) = fitted_triangle.nowcasts([View(grouping, options)])
        yield replace(result, warnings=[*warnings, *result.warnings, *_log_warnings(fitted, whole, options)])


def _factors(model: FittedModel, batches: Batches, triangle: Table, whole: WholeLog) -> tuple[Factors, bool]:
    """Also return whether a column is an outcome. Its series' own conversions then say nothing of what is pending."""
    segments = Segments(model.covariates, batches.packing.calendar).count
    if model.first_format <= 2 and not _has_outages(model):
        return Factors.of(model, whole.by_segment(segments), whole.pairs), False
    findings = LogFindings.of(whole.as_one_series, segments)
    factors = Factors.of(model, whole.by_segment(segments), whole.pairs, findings)
    least = OUTCOME_SHARE * findings.whole.conversions[0]
    is_outcome = findings.segments.outcomes.sum() > least
    if whole.has_shared_segments:
        factors = replace(factors, series_weights=np.zeros(4))
        regression, outcomes, of_levels = triangle.sum(partial(_regression, batches, factors)) or (None, 0.0, None)
        is_outcome |= outcomes > least
        if regression is not None and not is_outcome:
            factors = replace(factors, series_weights=regression.weights())
        if factors.orders is not None and of_levels is not None and not is_outcome:
            factors = replace(factors, orders=replace(factors.orders, series_prior=LevelPrior.of(of_levels)))
    return factors, bool(is_outcome)


def _log_warnings(model: FittedModel, whole: WholeLog, options: NowcastOptions) -> Iterator[str]:
    yield from unforecast_warnings(model.orders, whole.as_one_series.order_sums)
    if options.arrivals and options.has_cost:
        yield "A cost belongs to the day of its click, so a table of --arrivals has no cost, CPA or ROAS."
    if options.arrivals and options.margin is not None:
        yield "Profit is what is left after the cost, so a table of --arrivals has no profit or payback."
    if rows := round(whole.as_one_series.set_aside.sum()):
        counted = "are left out" if options.arrivals else "are counted in set_aside, and in no other column"
        cause = "a time, a number or the weight is unusable, or the line is malformed or a total"
        yield f"{rows:,} rows {counted}: {cause}."


def _baseline(model: FittedModel, view: View) -> Baseline | None:
    return None if view.options.baseline is None else Baseline.of(model, view.grouping, view.options.baseline)


def _has_outages(model: FittedModel) -> bool:
    return any(outage.is_declared for outage in model.metadata.outages)


def has_bounds(model: FittedModel) -> bool:
    return model.covariance is None or model.delay_covariance is not None


@dataclass(frozen=True)
class FittedTriangle:
    """A triangle, and the factors that have been fitted to it."""

    model: TrainedModel
    batches: Batches
    triangle: Table
    whole: WholeLog
    factors: Factors
    is_outcome: bool

    @property
    def calendar(self) -> Calendar:
        return self.batches.packing.calendar

    def nowcasts(self, views: Sequence[View]) -> list[Nowcast]:
        """One reading of the triangle calibrates all the views. Each table is lazy, and is not sorted."""
        review = self.triangle.sum(partial(_review, self.batches, self.factors, self._groupings(views)))
        assert review is not None
        factors, nowcasts = self.factors.scaled(review.shares), []
        notices = review.notices + log_notices(Segments(self.model.fitted.covariates, self.calendar), factors.findings)
        notices = notices if self.is_outcome else notices.without(Subject.OUTCOME)
        for view, misses, money, uncompared in zip(views, review.misses, review.money, review.uncompared, strict=True):
            calibration, warnings = self._calibration(misses)
            warnings += money.warnings(self.model.options, view.options)
            if view.options.baseline is not None:
                warnings += comparison_warnings(uncompared, self.model.options.delay_l2 is not None)
            writer = self._writer(view, calibration)
            rows = self.triangle.map(partial(writer.of_batches, self.batches, factors), writer.schema)
            names = {key.name: alias for alias, key in view.grouping.keys.items()}
            names |= {name: name for name in writer.schema.names[len(names) :]}
            nowcasts.append(Nowcast(rows.select(names), [*notices.warnings(), *warnings], notices, view, self))
        return nowcasts

    def total_arrivals(self, period: str) -> pa.RecordBatch:
        """The arrivals of all series together, from the sums that the driver already has."""
        grouping = replace(self.batches.series, keys={period: Key(period, pa.date32(), is_period=True)})
        factors = replace(self.factors, series_weights=None)
        adjusted = Adjusted(self.whole.as_one_series, factors.scaled(factors.targets))
        calibration = self._calibration(Misses.of(adjusted, grouping, by_arrival=True))[0]
        return self._writer(View(grouping, NowcastOptions(arrivals=True)), calibration).rows([], adjusted)

    def _groupings(self, views: Sequence[View]) -> list[tuple[Grouping, bool, Baseline | None]]:
        """The workers get no options, since those may hold a table."""
        return [(view.grouping, view.options.arrivals, _baseline(self.model.fitted, view)) for view in views]

    def _calibration(self, misses: Misses) -> tuple[Calibration, list[str]]:
        """A model of format 2 keeps its bounds, unless there are enough misses to widen them by."""
        fitted = self.model.fitted
        if not (has_bounds(fitted) and self.factors.targets[0].any()):
            return Calibration(), []
        calibration, is_current = Calibration.of(misses, self.calendar), fitted.first_format > 2
        if not calibration.is_vague:
            return calibration, []
        warning = (
            "These clicks have too little past to show how far the nowcast misses, so the bounds "
            f"{'are wide' if is_current else 'may be too narrow'}. Pass older clicks too, or group by day."
        )
        return calibration if is_current else Calibration(), [warning]

    def _writer(self, view: View, calibration: Calibration) -> "_Writer":
        fitted, fit, options = self.model.fitted, self.model.options, view.options
        counts = () if fit.weight or fit.conversion_count else ("clicks", "conversions", "orders")
        sums, has = self.whole.as_one_series.order_sums, Needs.CURVES if view.with_curves else Needs.NOTHING
        has |= Needs.ORDERS if fit.orders == ALL else Needs.NOTHING
        if fit.refund_time is not None or sums.refunded.nnz or (fitted.orders and fitted.orders.refunds):
            has |= Needs.REFUNDS
        names = column_names(options, fitted.value is not None, _has_outages(fitted), has)
        check_names([key.name for key in view.grouping.keys.values()], names)  # Only now are the refunds known.
        figures = [pa.field(name, pa.int64() if name in counts else COLUMNS[name].kind) for name in names]
        schema = pa.schema([*view.grouping.fields, *figures])
        view = replace(view, options=replace(options, spend=None, margin=mean_margin(options.margin, sums)))
        return _Writer(replace(fitted, wide_covariance=None, closed=None), view, calibration, schema, self.is_outcome)


@dataclass(frozen=True)
class _Review(Additive):
    """What must be added up over all series before any row of the result can be written."""

    shares: Floats
    misses: tuple[Misses, ...]
    money: tuple[MoneyCounts, ...]
    uncompared: tuple[int, ...]
    """These three have an entry for each view."""
    notices: Notices


def _regression(
    batches: Batches, factors: Factors, batch: pa.RecordBatch
) -> tuple[Regression, float, Floats | None] | None:
    """Also add up the conversions of the series that are outcomes, and the likelihood of the orders' levels."""
    if not batch.num_rows:
        return None
    adjusted = Adjusted(batches.triangle(batch)[1], factors)
    series = adjusted.findings and adjusted.findings.series
    of_levels = None if factors.orders is None else factors.orders.evidence(adjusted.triangle).log_likelihood()
    return adjusted.regression(), float(series[0].outcomes.sum()) if series else 0.0, of_levels


def _review(
    batches: Batches, factors: Factors, views: Sequence[tuple[Grouping, bool, Baseline | None]], batch: pa.RecordBatch
) -> _Review | None:
    if not batch.num_rows:
        return None
    keys, triangle = batches.triangle(batch)
    adjusted, money, uncompared = Adjusted(triangle, factors), [], []
    for grouping, _, baseline in views:
        groups = Groups.of(triangle, grouping)
        own, clicks = [key.take(groups.series) for key in keys], groups.total(triangle.clicks)
        money.append(MoneyCounts.of(grouping.columns(own, groups.date), groups))
        uncompared.append(
            0 if baseline is None else int((baseline.match(own, groups.date, clicks)[clicks > 0] < 0).sum())
        )
    misses, names = tuple(Misses.of(adjusted, *view[:2]) for view in views), list(batches.series.carried.values())
    return _Review(
        adjusted.shares(), misses, tuple(money), tuple(uncompared), series_notices(adjusted.findings, names, keys)
    )


@dataclass(frozen=True)
class _Writer:
    """Turns parts of the triangle into rows of one view."""

    model: FittedModel
    view: View
    calibration: Calibration
    schema: pa.Schema
    is_outcome: bool

    def of_batches(
        self, reader: Batches, factors: Factors, batches: Iterator[pa.RecordBatch]
    ) -> Iterator[pa.RecordBatch]:
        for keys, triangle in map(reader.triangle, filter(len, batches)):
            yield self.rows(keys, Adjusted(triangle, factors))

    def rows(self, series_keys: Sequence[pa.Array], adjusted: Adjusted) -> pa.RecordBatch:
        grouping, options = self.view.grouping, self.view.options
        by_arrival = options.arrivals and grouping.periods
        forecast = (forecast_by_arrival if by_arrival else forecast_by_click)(
            self.model, adjusted, grouping, self.calibration
        )
        keys = [key.take(forecast.series) for key in series_keys]
        arrays = grouping.columns(keys, forecast.date)
        figures = Figures(self.model, adjusted, forecast, options, self.is_outcome)
        if baseline := _baseline(self.model, self.view):
            figures = replace(figures, baselines=baseline.match(keys, forecast.date, figures.clicks))
        for field in list(self.schema)[len(arrays) :]:
            values = COLUMNS[field.name].compute(figures)
            arrays.append(
                (values if isinstance(values, pa.Array) else pa.array(values, from_pandas=True)).cast(field.type)
            )
        rows = pa.RecordBatch.from_arrays(arrays, schema=self.schema)
        if by_arrival:
            return rows
        has_cost = (forecast.by_click.has_cost | (figures.total("spend_rows") > 0)) & ("cost" in self.schema.names)
        return rows.filter(pa.array((figures.clicks + figures.total("set_aside") > 0) | has_cost))
