"""From a user's tables to a model."""

from dataclasses import replace
from functools import partial
from typing import Any

from convprob_spark.backends.interface import Backend
from convprob_spark.backends.passes import PassTracker
from convprob_spark.backends.table import Table
from convprob_spark.durations import MICROS
from convprob_spark.errors import InputError
from convprob_spark.estimator.steps.fit import fit
from convprob_spark.estimator.steps.snapshot import Log
from convprob_spark.events.blocks.identity import with_identities
from convprob_spark.events.blocks.raw import read_blocks
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.columns.types import is_vector
from convprob_spark.events.faults import Fault
from convprob_spark.events.fit_columns import name_columns
from convprob_spark.events.spec import LogSpec
from convprob_spark.io.sources import Inputs
from convprob_spark.model.fitted import FittedModel
from convprob_spark.settings import FIRST_CLICK
from convprob_spark.workflows.models import TrainedModel
from convprob_spark.workflows.options import FitOptions


def fit_model(
    backend: Backend,
    inputs: Inputs,
    options: FitOptions,
    tracker: PassTracker | None = None,
    warm_start: FittedModel | None = None,
    delay_prior: FittedModel | None = None,
    opened: tuple[ClickLog, Table | None] | None = None,
    continues: FittedModel | None = None,
    is_kept: bool = True,
) -> TrainedModel:
    """Fit a model. ``opened`` lets a caller reuse the result of ``open_for_fit`` and its events.

    ``continues`` is the model that is updated. Only a model that ``is_kept`` gets the sums for an update of its own.
    """
    options.check(inputs.conversions is not None)
    options = _with_default_features(options, inputs.clicks.table).for_tables(inputs.conversions is not None)
    clicks, events = opened or (open_for_fit(inputs, options, delay_prior), None)
    log, allowance = open_log(backend, inputs, options, opened=(clicks, events)), clicks.spec.lag_allowance
    is_batched = clicks.upload_age is not None or bool(clicks.reporting.known)
    log = replace(log, continues=continues, is_renewable=is_kept and not why_log_has_no_sums(clicks.spec, is_batched))
    fitted = fit(log, options.settings(allowance), tracker, warm_start, delay_prior)
    warnings = [*inputs.warnings, *fitted.metadata.warnings]
    metadata = replace(fitted.metadata, tables=inputs.pinned, warnings=warnings)
    metadata = replace(metadata, lag_allowance=allowance / MICROS, upload_age=clicks.upload_age)
    # New clicks must not be scored as of the day on which the model was made.
    return TrainedModel(replace(fitted, metadata=metadata), replace(options, as_of=None))


def why_log_has_no_sums(spec: LogSpec, is_batched: bool) -> str | None:
    """What makes a recent click depend on the closed ones, or lets a closed one change. None if nothing does."""
    causes = {
        "--user needs each user's earlier clicks": spec.user is not None,
        "--attribution first-click needs each visitor's earlier clicks": spec.attribution.name == FIRST_CLICK,
        "its reports are restated, or its conversions come in batches": spec.is_restated or is_batched,
    }
    return next(filter(causes.get, causes), None)


def open_clicks(inputs: Inputs, options: FitOptions) -> ClickLog:
    """Open the click log, with the covariates that ``options`` name. A backtest may rewind it to any earlier moment."""
    return _open(inputs, options).with_lag_allowance()


def open_for_fit(inputs: Inputs, options: FitOptions, prior: FittedModel | None, **amounts: str | None) -> ClickLog:
    """Open the click log for one fit at its as-of. It allows for no longer a lag than the ``--delay-prior`` does.

    ``amounts`` names the columns of the ``cost`` and the ``margin``, for a nowcast of the same events.
    """
    most = None if prior is None else round(prior.metadata.lag_allowance * MICROS)
    if most == 0 and options.known_time is not None:
        raise InputError("The model in --delay-prior knows of no lag. Fit it with --known-time too, or leave it out.")
    return _open(inputs, options, **amounts).as_uploaded().with_lag_allowance(most)


def _open(inputs: Inputs, options: FitOptions, **amounts: Any) -> ClickLog:
    options = _with_default_features(options, inputs.clicks.table).for_tables(inputs.conversions is not None)
    spec = replace(options.log_spec(), **amounts)
    log = ClickLog.open(*inputs.tables, spec, name_columns(inputs.clicks.table, spec))
    return log.with_outages(inputs.outage_table)


def open_log(
    backend: Backend,
    inputs: Inputs,
    options: FitOptions,
    identify: bool = False,
    opened: tuple[ClickLog, Table | None] | None = None,
) -> Log:
    """Prepare the log's blocks, which are read on their first sum. ``identify`` gives each row a unique hash."""
    clicks, events = opened or (open_clicks(inputs, options), None)
    spec, columns, as_of = clicks.spec, clicks.columns, clicks.as_of
    if events is None:
        events = with_identities(clicks.events(dictionaries=False), columns) if identify else clicks.events()
    sources = dict.fromkeys((Fault.CLICK, Fault.NO_CLICK), spec.click_time)
    sources |= dict.fromkeys((Fault.CONVERSION, Fault.EARLY, Fault.UNIT), spec.conversion)
    if spec.known_time is not None:
        sources[Fault.KNOWN] = spec.known_time
    if spec.is_restated:
        sources |= {Fault.SNAPSHOT: spec.conversion, Fault.RUNNING_TOTAL: spec.conversion_count or ""}
    if spec.weight is not None:
        sources[Fault.WEIGHT] = spec.weight
    return Log(
        events.blocks(partial(read_blocks, columns=columns, as_of=as_of, outages=clicks.outages)),
        columns,
        as_of,
        sources,
        lambda: (*clicks.warnings(), *backend.warnings()),
        unit_guessed=spec.times.unit is None,
        delay_unit_guessed=clicks.reader.guesses_delay_unit,
        labels_guessed=spec.conversion_where is None,
        end_of_date=clicks.end_of_date,
        value=spec.value,
        has_refund_column=spec.refund_time is not None,
        is_cohorts=spec.conversion_count is not None,
        buckets=() if clicks.cohorts is None else clicks.cohorts.buckets,
        outages=clicks.outages,
        zone=spec.times.zone(),
        reporting=clicks.reporting,
    )


def _with_default_features(options: FitOptions, clicks: Table) -> FitOptions:
    """If no covariate is named, a Vector called features is taken, as in any Pipeline."""
    is_unnamed = not (options.numeric or options.categorical or options.features)
    has_vector = any(field.name == "features" and is_vector(field.type) for field in clicks.schema)
    return replace(options, features="features") if is_unnamed and has_vector else options
