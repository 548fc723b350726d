"""Adding probabilities to every row of a table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.backends.table import Table, TimeRange, columns_of
from convprob_spark.errors import InputError, NeedsSparkError, listing, quote
from convprob_spark.estimator.checks.strays import stray_warnings
from convprob_spark.events.blocks.input_stats import settle_as_of
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.columns.covariates import CovariateReader
from convprob_spark.events.columns.fields import BAD_LINE, has, is_taken, user_columns
from convprob_spark.events.columns.text import only_where
from convprob_spark.events.faults import is_whole_row, line_faults, line_inputs, mark_faults
from convprob_spark.events.keys.history import FIELDS, OR_GIVE_THEM, History, given_warnings, holds_history
from convprob_spark.events.where import Condition, is_plain
from convprob_spark.io.sources import Inputs
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.predict import LABEL, PENDING, SCORES, expected_labels, score_batch, score_names
from convprob_spark.settings import EVERY
from convprob_spark.workflows.models import TrainedModel
from convprob_spark.workflows.ranges import with_click_times


@dataclass(frozen=True)
class Scores:
    table: Table
    columns: tuple[str, ...]
    """The scores that were added, and the history if that was derived."""
    warnings: tuple[str, ...]


def score(model: TrainedModel, inputs: Inputs, times: TimeRange | None = None, labels: bool = False) -> Scores:
    """Score every row, or with ``times`` the clicks in that range. The as-of is always that of the whole input."""
    # The workers are sent the model, and a score needs neither of these large matrices.
    model = replace(model, fitted=replace(model.fitted, delay_covariance=None, cross_covariance=None, closed=None))
    model.fitted.metadata.check_counts_clicks()
    clicks, spec = inputs.clicks.table, model.log_spec()
    log, warnings = _timed_log(model, inputs)
    if labels:
        _check_labels(model, clicks, log)
    if model.fitted.covariates.columns.has_history and log is None:
        _check_history_is_given(model, clicks)
        warnings += given_warnings(clicks.schema, spec.user)
    names = tuple((_score_schema(model, False) if log is None else _timed_score_schema(model, log, labels)).names)
    if taken := [name for name in names if is_taken(clicks.schema, name)]:
        raise InputError(f"The data already has {listing(taken)}, which scoring would add. Rename or drop them.")
    if times is not None:
        clicks, left_out = with_click_times(clicks, spec, None if log is None else log.reader.click)
        warnings += left_out
    # A click outside the range may take the credit from one inside it, or be in its history.
    is_exclusive = log is not None and log.conversions is not None and spec.attribution.is_exclusive
    needs_all = is_exclusive or (log is not None and log.history is not None)
    if times is not None and not needs_all:
        clicks = clicks.between(times)

    if log is None:
        scored = _without_pending(model, clicks)
    else:
        where = competing_clicks(model) if needs_all else None
        scored, pending_warnings = _with_pending(model, log, clicks, where, is_exclusive, labels)
        warnings += pending_warnings + model.upload_warnings(log)
        if model.options.given_as_of() is None and log.span is not None:
            warnings += tuple(stray_warnings(log.span, log.span.last))
    if times is not None and needs_all:
        scored = scored.between(times)
    if BAD_LINE in scored.schema.names:
        scored = scored.select({name: name for name in user_columns(scored.schema)})
    return Scores(scored, names, (*inputs.warnings, *warnings))


def competing_clicks(model: TrainedModel) -> str | None:
    """Return the fit's ``--where`` if it decided which rows compete for a conversion or form a user's history."""
    options = model.options
    return options.where or None if options.attribution != EVERY or options.user else None


def _check_labels(model: TrainedModel, clicks: Table, log: ClickLog | None) -> None:
    """Refuse ``--labels`` if the pending probability is unavailable. ``log`` comes from ``_timed_log``."""
    spec = model.log_spec()
    if model.fitted.delay is None:
        raise InputError(
            "--labels needs the delays, and a naive model knows nothing of them. "
            "Fit the model with --estimator bias-adjusted or dfm."
        )
    if spec.conversion_count is not None:
        raise InputError(
            "--labels needs a row for each click, and the model was fitted to cohorts. Fit it to single clicks, or "
            "take each cohort's expected conversions from a nowcast."
        )
    if spec.is_orders_alone:
        raise InputError("--labels needs clicks, and the model was fitted to a table of orders alone. Leave it out.")
    if log is not None:
        return
    if not has(clicks.schema, spec.click_time):
        raise InputError(
            f"--labels needs each click's time, and the data has no column {quote(spec.click_time)}. Add that column."
        )
    if spec.key is None:
        raise InputError(
            f"--labels needs the conversions so far, and the data has no column {quote(spec.conversion)}. Add that "
            "column, or pass their table in --conversions, with --key."
        )
    raise InputError(
        "--labels needs the conversions so far, which the model took from a table of their own. "
        "Pass that table in --conversions."
    )


def _check_history_is_given(model: TrainedModel, clicks: Table) -> None:
    if holds_history(clicks.schema):
        return
    spec = model.log_spec()
    History.of(clicks, spec.user, model.fitted.covariates.columns)  # It refuses a stream, and data without the user.
    conversions = f"in column {quote(spec.conversion)}" if spec.key is None else "in --conversions"
    raise InputError(
        f"The model takes a user's history, so it needs the click times in column {quote(spec.click_time)}, and the "
        f"conversions so far {conversions}. Give both, for the users' earlier clicks too. {OR_GIVE_THEM}"
    )


def _score_schema(model: TrainedModel, with_pending: bool) -> pa.Schema:
    return pa.schema([(name, pa.float64()) for name in score_names(model.fitted, with_pending)])


def _timed_score_schema(model: TrainedModel, log: ClickLog, labels: bool) -> pa.Schema:
    label = [pa.field(LABEL, pa.float64())] if labels else []
    return pa.schema([*_score_schema(model, True), *label, *(() if log.history is None else FIELDS)])


def _without_pending(model: TrainedModel, clicks: Table) -> Table:
    columns = model.fitted.covariates.columns
    reader = CovariateReader.of(clicks.schema, columns, model.options.features, verbatim=model.verbatim_columns())
    needed = {**reader.inputs, **line_inputs(clicks.schema, with_totals=False)}
    scoring = partial(_score_untimed, model.fitted, reader)
    return clicks.with_columns(needed, scoring, _score_schema(model, False), reader.levels)


def _with_pending(
    model: TrainedModel, log: ClickLog, rows: Table, where: str | None, is_exclusive: bool, labels: bool
) -> tuple[Table, tuple[str, ...]]:
    """Score the rows, and return warnings.

    Rows that fail ``where`` are left out of other rows' history. If attribution ``is_exclusive``, they also get no
    ``p_pending``.
    """

    def scored(whole: ClickLog, clicks: Table) -> Table:
        scoring = partial(_score_log, model.fitted, _as_of(whole, model.options.given_as_of()), log.history, labels)
        return replace(whole, clicks=clicks).with_columns(scoring, _timed_score_schema(model, log, labels))

    if where is None:
        return scored(log, rows), ()
    does = "shares the credit among" if is_exclusive else "takes a user's history from"
    explanation = f"The model {does} the rows where {quote(where, 200)}"
    if (condition := _plain_condition(rows, where)) is None:
        effect = "competes" if is_exclusive else "counts"
        advice = f"That cannot be applied here, so every row {effect}. Unless all are such rows, filter them first."
        return scored(log, rows), (f"{explanation}. {advice}",)
    if not is_exclusive:
        others = condition.unmet(scored(log, rows))
        return scored(log, condition.met(rows)).union(others), (f"{explanation}. Others take theirs from every row.",)
    chosen, lacking = replace(log, clicks=condition.met(log.clicks)), (PENDING, LABEL) if labels else (PENDING,)
    if log.history is None:
        others = _without_pending(model, condition.unmet(rows))
    else:
        others = condition.unmet(scored(chosen, rows))
        others = others.select({name: name for name in others.schema.names if name not in lacking})
    warning = f"{explanation}. Others have no {' or '.join(lacking)}."
    return scored(chosen, condition.met(rows)).union(others), (warning,)


def _plain_condition(rows: Table, where: str) -> Condition | None:
    """Return None if the condition is not safe to run, or if the rows lack its columns."""
    if not is_plain(where):
        return None
    condition = Condition.of(rows, where)
    try:
        condition.met(rows)
    except NeedsSparkError:
        raise
    except InputError:
        return None
    return condition


def gap_warnings(rows: float, present: Mapping[str, float]) -> list[str]:
    """Warn of null scores. ``present`` counts the rows that have each score."""
    scored = present[SCORES[0]]
    gaps = {
        "have null scores: a number is unreadable or infinite, or the line is malformed or a total": rows - scored,
        f"have a null {PENDING}: a time is missing, out of order or unreadable (see --time-format), "
        "or the row is no click": (scored - present.get(PENDING, scored)),
    }
    if LABEL in present:
        gaps[f"have a null {LABEL}: the click comes after the as-of"] = present[PENDING] - present[LABEL]
    return [f"{count:,} rows {what}." for what, count in gaps.items() if count]


def check_key(model: TrainedModel, inputs: Inputs) -> None:
    if inputs.conversions is not None and model.options.key is None:
        raise InputError("--conversions needs --key, and the model was fitted without one.")
    if inputs.conversions is not None and model.options.is_orders_alone:
        raise InputError(
            "The model was fitted to a table of orders alone. Give that in --input, without --conversions."
        )


def _timed_log(model: TrainedModel, inputs: Inputs) -> tuple[ClickLog | None, tuple[str, ...]]:
    """Open the log if it has the times that ``p_pending`` needs, else return None. Also return warnings."""
    check_key(model, inputs)
    (clicks, conversions), spec = inputs.tables, model.log_spec()
    if spec.is_orders_alone:  # Each row is scored as if it were a new customer's first order.
        return None, ()
    if spec.conversion_count is not None:
        warning = f"There is no {PENDING}: the model was fitted to cohorts. A nowcast gives their pending conversions."
        return None, (warning,) if conversions is not None or spec.has_counts_in(clicks.schema) else ()
    if conversions is None and not (has(clicks.schema, spec.click_time) and has(clicks.schema, spec.conversion)):
        return None, ()
    # Every row is scored, so the fit's --where chooses none.
    spec = replace(spec, where=None, weight=spec.weight if spec.weight and has(clicks.schema, spec.weight) else None)
    # The value is read only to tell the refunds from the conversions.
    has_refunds = (
        model.fitted.orders is not None and conversions is not None and has(conversions.schema, spec.value or "")
    )
    spec = replace(spec, value=spec.value if has_refunds else None, refund_time=None, refund_value=None, order_id=None)
    log = model.open_log(inputs, spec)
    if conversions is not None:
        return log, log.warnings() + model.attribution_warnings()
    if spec.key is None or log.has_own_conversions():
        return log, log.untimed_warnings() + log.history_warnings()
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


def _score_log(
    model: FittedModel, as_of: int, history: History | None, labels: bool, events: pa.RecordBatch
) -> pa.RecordBatch:
    scores = columns_of(_score_events(model, as_of, events))
    if labels:
        scores[LABEL] = expected_labels(events, scores[PENDING], as_of, model.metadata.window)
    return pa.RecordBatch.from_pydict(scores if history is None else scores | history.columns(events))


def _score_untimed(model: FittedModel, reader: CovariateReader, batch: pa.RecordBatch) -> pa.RecordBatch:
    faults = mark_faults(line_faults(batch, np.ones(batch.num_rows, bool)), batch.num_rows)
    return _score_events(model, None, pa.RecordBatch.from_pydict({"fault": faults, **reader.read(batch)}))
