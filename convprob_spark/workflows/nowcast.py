"""The final conversions and revenue of each group of clicks, by a saved model or by one that is fitted on the way."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from convprob_spark.backends.interface import Backend
from convprob_spark.backends.passes import PassTracker
from convprob_spark.durations import describe_duration, format_moment
from convprob_spark.errors import InputError, quote
from convprob_spark.estimator.checks.strays import stray_warnings
from convprob_spark.estimator.delay.piecewise import Piecewise
from convprob_spark.events.blocks.input_stats import settle_as_of
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.cohorts.reporting import COUNTS
from convprob_spark.events.cohorts.timeline import WEEKLY, period_start
from convprob_spark.events.columns.fields import has
from convprob_spark.events.columns.names import folded
from convprob_spark.io.sources import Inputs
from convprob_spark.model.fitted import FittedModel
from convprob_spark.nowcast.columns import HORIZON, Needs, column_names
from convprob_spark.nowcast.comparison import compared_column
from convprob_spark.nowcast.grouping import Grouping, day_warnings
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.nowcast.run import Extent, Nowcast, has_bounds, run_nowcast
from convprob_spark.nowcast.spend.tables import Spend
from convprob_spark.workflows.fit import fit_model, open_for_fit
from convprob_spark.workflows.models import TrainedModel
from convprob_spark.workflows.options import FitOptions
from convprob_spark.workflows.score import check_key

_NAIVE = (
    "A naive model knows nothing of delays, so it cannot tell what is still to come. "
    "Fit with --estimator bias-adjusted or dfm."
)


@contextmanager
def nowcast(
    model: TrainedModel,
    inputs: Inputs,
    by: Sequence[str],
    where: str | None = None,
    nowcast_options: NowcastOptions | None = None,
) -> Iterator[Nowcast]:
    """The result's table must be used before the context ends."""
    nowcast_options = nowcast_options or NowcastOptions()
    nowcast_options.check(model.options)
    model, log = _with_outages(model, _open(model, inputs, where, nowcast_options), inputs)
    grouping, spend = _groups(log, by, nowcast_options)
    as_of = _as_of(log, log.as_of)
    assert log.span is not None
    warnings = [*inputs.warnings, *_model_warnings(model.fitted), *model.upload_warnings(log)]
    warnings += [*stray_warnings(log.span, as_of), *day_warnings(log.clicks.schema, by, log.spec)]
    if model.options.where and not where:
        warnings.append(
            f"The model was fitted to the clicks where {quote(model.options.where, 200)}, and a nowcast does not "
            "inherit that. Unless the clicks are filtered already, pass --where."
        )
    if where and where != model.options.where and log.spec.attribution.is_exclusive:
        warnings.append(
            "--where differs from the fit's, and the credit goes only to the clicks that it keeps. If it leaves out "
            "some of a visitor's clicks, the counts are too high. To see a part of the clicks, use --by."
        )
    if where and where != model.options.where and log.history is not None:
        warnings.append(
            "--where differs from the fit's, and a user's history has only the clicks that it keeps. If it leaves out "
            "some of a user's clicks, the rest get too short a history. To see a part of the clicks, use --by."
        )
    events = log.events(grouping.carried)
    with (
        events.kept() if len(nowcast_options.horizons) > 1 else nullcontext(events) as events,
        run_nowcast(model, events, grouping, Extent(log.span, as_of, log.reporting), nowcast_options, spend) as result,
    ):
        yield replace(result, warnings=[*warnings, *result.warnings, *log.warnings(), *model.attribution_warnings()])


@contextmanager
def fit_and_nowcast(
    backend: Backend,
    inputs: Inputs,
    options: FitOptions,
    by: Sequence[str],
    nowcast_options: NowcastOptions,
    tracker: PassTracker | None = None,
    warm_start: FittedModel | None = None,
    delay_prior: FittedModel | None = None,
) -> Iterator[Nowcast]:
    """The log may be cached until the context ends. So the result's table must be used within it."""
    options.check(inputs.conversions is not None)
    nowcast_options.check(options)
    if options.estimator == "naive":
        raise InputError(_NAIVE)
    log = open_for_fit(inputs, options, delay_prior, **nowcast_options.amounts)
    grouping, spend = _groups(log, by, nowcast_options)
    named = map(folded, (*options.numeric, *options.categorical))
    if nowcast_options.baseline is not None and folded(compared := compared_column(grouping)) not in named:
        options = replace(options, categorical=(*options.categorical, compared))  # Each group needs its own delay.
        log = open_for_fit(inputs, options, delay_prior, **nowcast_options.amounts)
    with log.events(grouping.carried).kept() as events:
        model = fit_model(backend, inputs, options, tracker, warm_start, delay_prior, (log, events), is_kept=False)
        metadata, span = model.fitted.metadata, model.fitted.span
        assert span is not None
        extent = Extent(span, metadata.as_of, log.reporting)
        with run_nowcast(model, events, grouping, extent, nowcast_options, spend) as result:
            warnings = [*metadata.warnings, *result.warnings, *day_warnings(log.clicks.schema, by, log.spec)]
            yield replace(result, warnings=list(dict.fromkeys(warnings)))


def _with_outages(model: TrainedModel, log: ClickLog, inputs: Inputs) -> tuple[TrainedModel, ClickLog]:
    """Give the model and the log the same declared outages: those of ``--outages``, or else the model's own."""
    metadata = model.fitted.metadata
    declared = tuple(outage for outage in metadata.outages if outage.is_declared)
    log = log.with_outages(inputs.outage_table, declared)
    outages = (*log.outages, *(outage for outage in metadata.outages if not outage.is_declared))
    return replace(model, fitted=replace(model.fitted, metadata=replace(metadata, outages=outages))), log


def _groups(log: ClickLog, by: Sequence[str], nowcast_options: NowcastOptions) -> tuple[Grouping, Spend | None]:
    if nowcast_options.arrivals and log.upload_age is not None:
        raise InputError(
            "The conversions come in batches, and --arrivals cannot tell when the next one comes. Leave out --arrivals."
            + " For the conversions' own dates, leave out --known-time, and set --as-of to the last upload."
            * (log.spec.known_time is not None)
        )
    if nowcast_options.baseline is not None and log.reporting.exposure.measure == COUNTS:
        raise InputError("--baseline compares rates, and these reports have no clicks. Name them in --weight.")
    has = Needs.ORDERS if log.spec.attribution.counts_all_orders else Needs.NOTHING
    has |= Needs.NOTHING if log.spec.refund_time is None else Needs.REFUNDS
    taken = column_names(replace(nowcast_options, arrivals=False), log.spec.value is not None, bool(log.outages), has)
    grouping = Grouping.of(
        log.clicks.schema,
        by,
        log.spec,
        taken + [HORIZON] * (len(nowcast_options.horizons) > 1),
        nowcast_options.first_weekday,
    )
    if nowcast_options.spend is None:
        return grouping, None
    if log.cohorts is not None and log.reporting.period > 1:
        _check_whole_cohorts(log.cohorts.latest_date, log.reporting.period, grouping)
    return grouping, Spend.open(nowcast_options, grouping, log.spec)


def _check_whole_cohorts(date: int, period: float, grouping: Grouping) -> None:
    """Refuse periods in --by that would put some of a cohort's spend in another row than its conversions."""
    starts = period_start(np.array([date]), np.arange(-12, 2), period)
    if (grouping.group_date(starts[:-1]) != grouping.group_date(starts[1:] - 1)).any():
        unit = "week, with their first day in --week-start" if period == WEEKLY else "month"
        raise InputError(
            f"Each cohort spans several of the periods in --by, so --spend cannot be matched to it. Group by {unit}."
        )


def _open(model: TrainedModel, inputs: Inputs, where: str | None, nowcast_options: NowcastOptions) -> ClickLog:
    """The fit's --where is never run: it is SQL, and it came with the model."""
    clicks, conversions = inputs.tables
    spec = replace(model.log_spec(), where=where or None, **nowcast_options.amounts)  # type: ignore[arg-type]
    if model.fitted.delay is None:
        raise InputError(_NAIVE)
    if model.fitted.value is None:
        spec = replace(spec, value=None)
    if clicks.is_stream:
        raise InputError("A nowcast adds up a whole log, and this is a stream. Read its table with spark.read.")
    check_key(model, inputs)
    lacks_table = conversions is None and spec.key is not None and not spec.is_orders_alone
    if spec.has_counts_in(clicks.schema):
        lacks_table = False
    if not lacks_table or (has(clicks.schema, spec.conversion) and spec.conversion_count is None):
        log = model.open_log(inputs, spec)
        if not lacks_table or replace(log, clicks=log.all_clicks).has_own_conversions():
            return log
    raise InputError(
        f"The model was fitted to conversions in a table of their own, joined by {quote(spec.key)}. "
        "Pass that table in --conversions."
    )


def _as_of(log: ClickLog, given: int | None) -> int:
    if log.span is not None and log.span.first <= (as_of := settle_as_of(given, log.span, log.end_of_date)):
        return as_of
    by_then = "" if given is None else f" by {format_moment(given)}"
    raise InputError(
        f"There is no click with readable times{by_then}. Check the input, --where, --as-of and --time-format."
    )


def _model_warnings(model: FittedModel) -> Iterator[str]:
    if not has_bounds(model):
        yield "The bounds are null: a model of format 1 does not hold its delay's covariance. Fit it again."
    family, tail = model.delay.family if model.delay else None, model.metadata.tail
    if tail is not None:
        source = "taken from its --delay-prior" if tail.from_prior else "extrapolated"
        yield (
            f"The model's log was {describe_duration(tail.start)} old, and younger than its window. Conversions that "
            f"take longer are {source}, and the bounds are wide to allow for that. Fit again when the log is older."
        )
    elif isinstance(family, Piecewise) and family.horizon < family.window:
        yield (
            f"The model's log was {describe_duration(family.horizon)} old, so the nowcast leaves out any conversion "
            f"that takes from then to the window's {describe_duration(family.window)}. Fit it again."
        )
    elif model.log_was_young:
        yield (
            "The model's log was younger than its window, so late conversions are extrapolated. They tend to come out "
            "too few, and the bounds too narrow. Fit it again."
        )
