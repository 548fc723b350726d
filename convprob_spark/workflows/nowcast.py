"""The final conversions of each group of clicks.

Each partition adds up its own clicks by group, and a shuffle brings the sums of each series together. That is done
twice: to add up the past misses, and then to conclude. So no group is collected, however many there are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.design.input_stats import settle_as_of
from convprob_spark.design.raw import block_rows, rebatch
from convprob_spark.design.values import numbers
from convprob_spark.durations import MICROS, describe_duration, format_moment
from convprob_spark.engine.table import Table
from convprob_spark.errors import InputError, quote
from convprob_spark.ingest.click_log import ClickLog
from convprob_spark.ingest.fields import has
from convprob_spark.ingest.hashing import HASH
from convprob_spark.ingest.types import INSTANT
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.nowcast import COLUMNS, Groups, conclude
from convprob_spark.model.nowcast_sums import batch_sums, sums_width
from convprob_spark.sources import Inputs
from convprob_spark.stats.delay.piecewise import Piecewise
from convprob_spark.stats.misses import Calibration, Misses, Rewinds, calibrate
from convprob_spark.workflows.group_sums import PERIOD, SUMS_FIELDS, GroupSums
from convprob_spark.workflows.grouping import Grouping, day_warnings, number_groups
from convprob_spark.workflows.models import TrainedModel
from convprob_spark.workflows.score import check_key

AS_OF = "as_of"
_HELD_ENTRIES = 4_000_000
"""A partition sends its sums on when it holds this many."""


@dataclass(frozen=True)
class Nowcast:
    table: Table
    as_of: int
    warnings: list[str]


def nowcast(model: TrainedModel, inputs: Inputs, by: Sequence[str], where: str | None = None) -> Nowcast:
    fitted, log = model.fitted, _open(model, inputs, where)
    grouping = Grouping.of(log.clicks.schema, by, log.spec, (*COLUMNS, AS_OF))
    as_of = _as_of(log, model.options.given_as_of())

    assert log.span is not None
    rewinds = Rewinds.of((as_of - log.span.first) / (fitted.metadata.window * MICROS))

    # The covariances are large, and only the last step needs them.
    slim = replace(fitted, covariance=None, delay_covariance=None, cross_covariance=None)
    events = log.events(grouping.carried)

    def series(with_gradient: bool) -> Table:
        adding = partial(_partition_sums, slim, as_of, grouping, rewinds, with_gradient)
        return events.map(adding, _sums_schema(grouping)).shuffle(HASH)

    calibration = Calibration()
    doubts: list[str] = []
    is_open = as_of - log.span.last < fitted.metadata.window * MICROS
    if is_open and _has_bounds(fitted):
        misses = series(False).sum(partial(_misses, slim, grouping, rewinds))
        assert misses is not None
        calibration, doubts = _calibration(fitted, misses, rewinds)

    counts = ("set_aside",) if log.spec.weight or log.cohorts else ("clicks", "conversions", "set_aside")
    figures = [pa.field(name, pa.int64() if name in counts else pa.float64()) for name in COLUMNS]
    schema = pa.schema([*grouping.fields, *figures, pa.field(AS_OF, INSTANT)])
    concluding = partial(_conclusions, fitted, as_of, grouping, calibration, schema)
    rows = series(fitted.delay_covariance is not None).map(concluding, schema).sort(list(grouping.keys))
    named = {key.name: alias for alias, key in grouping.keys.items()} | {name: name for name in (*COLUMNS, AS_OF)}

    warnings = [*inputs.warnings, *_model_warnings(fitted), *doubts, *day_warnings(log.clicks.schema, by, log.spec)]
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
    return Nowcast(rows.select(named), as_of, [*warnings, *log.warnings(), *model.attribution_warnings()])


def set_aside_warnings(rows: float) -> list[str]:
    cause = "a time, a number or the weight is unusable, or the line is malformed or a total"
    return [f"{rows:,} rows are counted in set_aside, and in no other column: {cause}."] if rows else []


def _open(model: TrainedModel, inputs: Inputs, where: str | None) -> ClickLog:
    """The fit's --where is never run: it is SQL, and it came with the model."""
    (clicks, conversions), spec = inputs.tables, replace(model.log_spec(), where=where or None)
    if model.fitted.delay is None:
        raise InputError(
            "A naive model knows nothing of delays, so it cannot tell what is still to come. "
            "Fit with --estimator bias-adjusted or dfm."
        )
    if clicks.is_stream:
        raise InputError("A nowcast adds up a whole log, and this is a stream. Read its table with spark.read.")
    check_key(model, inputs)
    lacks_table = conversions is None and spec.key is not None
    if spec.conversion_count is not None and has(clicks.schema, spec.conversion_count):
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


def _has_bounds(model: FittedModel) -> bool:
    return model.covariance is None or model.delay_covariance is not None


def _calibration(model: FittedModel, misses: Misses, rewinds: Rewinds) -> tuple[Calibration, list[str]]:
    """A model of format 2 keeps its pending counts, and its bounds too unless there are misses to widen them by."""
    is_current = model.first_format > 2
    calibration = calibrate(misses, rewinds, with_credibility=is_current)
    if not calibration.is_vague:
        return calibration, []
    warning = (
        "These clicks have too little past to show how far the nowcast misses, so the bounds "
        f"{'are wide' if is_current else 'may be too narrow'}. Pass older clicks too, or group by day."
    )
    return calibration if is_current else Calibration(), [warning]


def _model_warnings(model: FittedModel) -> Iterator[str]:
    if not _has_bounds(model):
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


def _sums_schema(grouping: Grouping) -> pa.Schema:
    return pa.schema([*grouping.fields, PERIOD, *SUMS_FIELDS])


def _partition_sums(
    model: FittedModel,
    as_of: int,
    grouping: Grouping,
    rewinds: Rewinds,
    with_gradient: bool,
    batches: Iterator[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    schema, held = _sums_schema(grouping), []
    for events in rebatch(batches, block_rows(model.covariates.columns)):
        age = (as_of - numbers(events["click"].fill_null(as_of))) / (model.metadata.window * MICROS)
        keys = [*grouping.read(events), pa.array(rewinds.period_of(age), PERIOD.type)]
        group, first = number_groups(keys, events.num_rows)
        sums = batch_sums(model, events, as_of, group, len(first), with_gradient)
        held.append(GroupSums([key.take(first) for key in keys], sums))
        if sum(part.sums.nnz for part in held) > _HELD_ENTRIES:
            yield from GroupSums.merge(held).to_batches(schema, grouping.series_keys)
            held = []
    if held:
        yield from GroupSums.merge(held).to_batches(schema, grouping.series_keys)


def _groups(batch: pa.RecordBatch, width: int, grouping: Grouping) -> tuple[list[pa.Array], Groups]:
    return GroupSums.merge([GroupSums.from_batch(batch, width)]).by_group(grouping.series_keys)


def _misses(model: FittedModel, grouping: Grouping, rewinds: Rewinds, batch: pa.RecordBatch) -> Misses | None:
    if not batch.num_rows:
        return None
    return Misses.of(_groups(batch, sums_width(model, with_gradient=False), grouping)[1].triangle, rewinds)


def _conclusions(
    model: FittedModel,
    as_of: int,
    grouping: Grouping,
    calibration: Calibration,
    schema: pa.Schema,
    batches: Iterator[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    for batch in filter(len, batches):
        keys, groups = _groups(batch, sums_width(model, with_gradient=True), grouping)
        figures = [
            pa.array(values, mask=np.isnan(values)).cast(schema.field(name).type)
            for name, values in conclude(model, groups, calibration).items()
        ]
        moment = pa.repeat(pa.scalar(as_of, INSTANT), len(groups.series))
        yield pa.RecordBatch.from_arrays([*keys, *figures, moment], schema=schema)
