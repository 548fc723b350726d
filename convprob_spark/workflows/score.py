"""Adding probabilities to every row of a table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.design.input_stats import settle_as_of
from convprob_spark.engine.table import Table, TimeRange
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.ingest.click_log import ClickLog
from convprob_spark.ingest.covariates import CovariateReader
from convprob_spark.ingest.fields import BAD_LINE, has, user_columns
from convprob_spark.ingest.row_faults import is_whole_row, line_faults, line_inputs, mark_faults
from convprob_spark.ingest.text import only_where
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.predict import PENDING, SCORES, score_batch
from convprob_spark.sources import Inputs
from convprob_spark.workflows.models import TrainedModel
from convprob_spark.workflows.ranges import clicks_in_range


@dataclass(frozen=True)
class Scores:
    table: Table
    columns: tuple[str, ...]
    """The scores that were added."""
    warnings: tuple[str, ...]


def score(model: TrainedModel, inputs: Inputs, times: TimeRange | None = None) -> Scores:
    """Every row and column, or with ``times`` the clicks in that range. The as-of is that of the whole input."""
    clicks, spec = inputs.clicks.table, model.options.log_spec()
    log, warnings = _timed_log(model, inputs)
    names = SCORES if log is None else (*SCORES, PENDING)
    if taken := [name for name in names if has(clicks.schema, name)]:
        raise InputError(f"The data already has {listing(taken)}, which scoring would add. Rename or drop them.")
    if times is not None:
        clicks, left_out = clicks_in_range(clicks, times, spec, None if log is None else log.reader.click)
        warnings += left_out

    added = pa.schema([(name, pa.float64()) for name in names])
    if log is None:
        columns = model.fitted.covariates.columns
        reader = CovariateReader.of(clicks.schema, columns, spec.features, verbatim=model.comma_codes())
        needed = {**reader.inputs, **line_inputs(clicks.schema, with_totals=False)}
        scored = clicks.with_columns(needed, partial(_score_untimed, model.fitted, reader), added)
    else:
        as_of = _as_of(log, model.options.given_as_of())
        scored = replace(log, clicks=clicks).with_columns(partial(_score_events, model.fitted, as_of), added)
    if BAD_LINE in scored.schema.names:
        scored = scored.select({name: name for name in user_columns(scored.schema)})
    return Scores(scored, names, (*inputs.warnings, *warnings))


def gap_warnings(rows: float, present: Mapping[str, float]) -> list[str]:
    """``present`` counts the rows that have each score."""
    scored = present[SCORES[0]]
    gaps = {
        "have null scores: a number is unreadable or infinite, or the line is malformed or a total": rows - scored,
        f"have a null {PENDING}: a time is missing, out of order or unreadable (see --time-format)": (
            scored - present.get(PENDING, scored)
        ),
    }
    return [f"{count:,} rows {what}." for what, count in gaps.items() if count]


def check_key(model: TrainedModel, inputs: Inputs) -> None:
    if inputs.conversions is not None and model.options.key is None:
        raise InputError("--conversions needs --key, and the model was fitted without one.")


def _timed_log(model: TrainedModel, inputs: Inputs) -> tuple[ClickLog | None, tuple[str, ...]]:
    """The log if it has the times that ``p_pending`` needs, and warnings."""
    check_key(model, inputs)
    (clicks, conversions), spec = inputs.tables, model.options.log_spec()
    if conversions is None and not (has(clicks.schema, spec.click_time) and has(clicks.schema, spec.conversion)):
        return None, ()
    # The fit's --where is never run: it is SQL, and it came with the model.
    spec = replace(spec, where=None, weight=spec.weight if spec.weight and has(clicks.schema, spec.weight) else None)
    log = model.open_log(inputs, spec)
    if conversions is not None:
        return log, log.warnings()
    if spec.key is None or log.has_own_conversions():
        return log, log.untimed_warnings()
    warning = (
        f"There is no {PENDING}: the model was fitted to conversions in a table of their own, and column "
        f"{quote(spec.conversion)} of the clicks does not hold them. Pass that table in --conversions."
    )
    return None, (warning,)


def _as_of(log: ClickLog, given: int | None) -> int:
    if given is not None:
        return given
    if log.clicks.is_stream:
        raise InputError(f"A stream has no latest click for {PENDING}. Set --as-of, or drop the conversion column.")
    return 0 if log.span is None else settle_as_of(None, log.span, log.end_of_date)


def _score_events(model: FittedModel, as_of: int | None, events: pa.RecordBatch) -> pa.RecordBatch:
    scores, is_whole = score_batch(model, events, as_of), is_whole_row(events["fault"])
    arrays = scores.flatten() if is_whole.all() else only_where(is_whole, scores).flatten()
    return pa.RecordBatch.from_arrays(arrays, [field.name for field in scores.type])


def _score_untimed(model: FittedModel, reader: CovariateReader, batch: pa.RecordBatch) -> pa.RecordBatch:
    faults = mark_faults(line_faults(batch, np.ones(batch.num_rows, bool)), batch.num_rows)
    return _score_events(model, None, pa.RecordBatch.from_pydict({"fault": faults, **reader.read(batch)}))
