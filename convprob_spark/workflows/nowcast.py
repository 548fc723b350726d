"""The final conversions of each group of clicks.

Each partition adds up its own clicks by group. A shuffle brings each group's sums together, and one more function
concludes. So nothing is collected, however many groups and terms there are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.design.input_stats import settle_as_of
from convprob_spark.design.raw import block_rows, rebatch
from convprob_spark.durations import describe_duration, format_moment
from convprob_spark.engine.table import Table
from convprob_spark.errors import InputError, quote
from convprob_spark.ingest.click_log import ClickLog
from convprob_spark.ingest.fields import has
from convprob_spark.ingest.hashing import HASH
from convprob_spark.ingest.types import INSTANT
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.nowcast import COLUMNS, batch_sums, conclude, sums_width
from convprob_spark.sources import Inputs
from convprob_spark.stats.delay.piecewise import Piecewise
from convprob_spark.workflows.group_sums import SUMS_FIELDS, GroupSums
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

    # The covariances are large, and only the last step needs them.
    slim = replace(fitted, covariance=None, delay_covariance=None, cross_covariance=None)
    partial_sums = partial(_partition_sums, slim, as_of, grouping, fitted.delay_covariance is not None)
    sums = log.events(grouping.carried).map(partial_sums, pa.schema([*grouping.fields, *SUMS_FIELDS]))

    counts = ("set_aside",) if log.spec.weight else ("clicks", "conversions", "set_aside")
    figures = [pa.field(name, pa.int64() if name in counts else pa.float64()) for name in COLUMNS]
    schema = pa.schema([*grouping.fields, *figures, pa.field(AS_OF, INSTANT)])
    rows = sums.shuffle(HASH).map(partial(_conclusions, fitted, as_of, schema), schema).sort(list(grouping.keys))
    named = {key.name: alias for alias, key in grouping.keys.items()} | {name: name for name in (*COLUMNS, AS_OF)}

    warnings = [*inputs.warnings, *_model_warnings(fitted), *day_warnings(log.clicks.schema, by, log.spec)]
    if model.options.where and not where:
        warnings.append(
            f"The model was fitted to the clicks where {quote(model.options.where, 200)}, and a nowcast does not "
            "inherit that. Unless the clicks are filtered already, pass --where."
        )
    return Nowcast(rows.select(named), as_of, [*warnings, *log.warnings()])


def set_aside_warnings(rows: float) -> list[str]:
    cause = "a time, a number or the weight is unusable, or the line is malformed or a total"
    return [f"{rows:,} rows are counted in set_aside, and in no other column: {cause}."] if rows else []


def _open(model: TrainedModel, inputs: Inputs, where: str | None) -> ClickLog:
    """The fit's condition is never run: it is SQL, and it came with the model."""
    (clicks, conversions), spec = inputs.tables, replace(model.options.log_spec(), where=where or None)
    if model.fitted.delay is None:
        raise InputError(
            "A naive model knows nothing of delays, so it cannot tell what is still to come. "
            "Fit with --estimator bias-adjusted or dfm."
        )
    if clicks.is_stream:
        raise InputError("A nowcast adds up a whole log, and this is a stream. Read its table with spark.read.")
    check_key(model, inputs)
    lacks_table = conversions is None and spec.key is not None
    if not lacks_table or has(clicks.schema, spec.conversion):
        log = ClickLog.open(clicks, conversions, spec, model.fitted.covariates.columns, model.comma_codes())
        if not lacks_table or replace(log, clicks=log.all_clicks).has_own_conversions():
            return log
    raise InputError(
        f"The model was fitted to conversions in a table of their own, joined by {quote(spec.key)}. "
        "Pass that table in --conversions."
    )


def _as_of(log: ClickLog, given: int | None) -> int:
    if log.span is not None and log.span.first <= (as_of := settle_as_of(given, log.span)):
        return as_of
    by_then = "" if given is None else f" by {format_moment(given)}"
    raise InputError(
        f"There is no click with readable times{by_then}. Check the input, --where, --as-of and --time-format."
    )


def _model_warnings(model: FittedModel) -> Iterator[str]:
    if model.covariance is None:
        yield "The bounds are null: the model has too many terms for a covariance. Fit with --select or --min-count."
    elif model.delay_covariance is None:
        yield "The bounds are null: a model of format 1 does not hold its delay's covariance. Fit it again."
    family = model.delay.family if model.delay else None
    if isinstance(family, Piecewise) and family.horizon < family.window:
        yield (
            f"The model's log was {describe_duration(family.horizon)} old, so the nowcast leaves out any conversion "
            f"that takes from then to the window's {describe_duration(family.window)}. Fit to an older log."
        )
    elif model.profile is not None and not len(model.profile.calibration.clicks):  # No click's window had closed.
        yield (
            "The model's log was younger than its window, so late conversions are extrapolated. They tend to come out "
            "too few, and the bounds too narrow. Fit to an older log, or with a shorter --window."
        )


def _partition_sums(
    model: FittedModel, as_of: int, grouping: Grouping, with_gradient: bool, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    schema, held = pa.schema([*grouping.fields, *SUMS_FIELDS]), []
    for events in rebatch(batches, block_rows(model.covariates.columns)):
        keys = grouping.read(events)
        group, first = number_groups(keys, events.num_rows)
        sums = batch_sums(model, events, as_of, group, len(first), with_gradient)
        held.append(GroupSums([key.take(first) for key in keys], sums))
        if sum(part.sums.nnz for part in held) > _HELD_ENTRIES:
            yield from GroupSums.merge(held).to_batches(schema)
            held = []
    if held:
        yield from GroupSums.merge(held).to_batches(schema)


def _conclusions(
    model: FittedModel, as_of: int, schema: pa.Schema, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in filter(len, batches):
        groups = GroupSums.merge([GroupSums.from_batch(batch, sums_width(model))])
        figures = [
            pa.array(values, mask=np.isnan(values)).cast(schema.field(name).type)
            for name, values in conclude(model, groups.sums).items()
        ]
        moment = pa.repeat(pa.scalar(as_of, INSTANT), groups.sums.shape[0])
        yield pa.RecordBatch.from_arrays([*groups.keys, *figures, moment], schema=schema)
