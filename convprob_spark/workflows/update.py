"""``fit --update``: refit from the clicks that were still open in an earlier model, and the new ones."""

from dataclasses import replace
from typing import Any

from convprob_spark.backends.interface import Backend
from convprob_spark.backends.passes import PassTracker
from convprob_spark.durations import MICROS, parse_duration
from convprob_spark.errors import InputError, NeedsWholeFitError, quote
from convprob_spark.estimator.steps.closing import why_no_sums
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.outages import Outage
from convprob_spark.events.recent import without_earlier
from convprob_spark.io.sources import Inputs
from convprob_spark.model.fitted import FittedModel
from convprob_spark.options.table import FIT_OPTIONS
from convprob_spark.workflows.fit import fit_model, why_log_has_no_sums
from convprob_spark.workflows.models import TrainedModel
from convprob_spark.workflows.options import FitOptions

_OF_THE_RUN = ("as_of", "max_bad_share", "time_format", "time_unit", "conversion_time_format", "conversion_time_unit")
"""The options that may differ from the model's."""
_DURATIONS = "window", "half_life"


def refit(
    backend: Backend,
    inputs: Inputs,
    options: FitOptions,
    tracker: PassTracker | None = None,
    *,
    warm_start: FittedModel | None = None,
    delay_prior: FittedModel | None = None,
    update: TrainedModel | None = None,
    whole_fit_every: str | None = None,
) -> TrainedModel:
    """Update a model, or make a whole fit if none is given. With ``whole_fit_every``, that also replaces a refusal."""
    every = None if whole_fit_every is None else parse_duration(whole_fit_every, "--whole-fit-every") * MICROS
    if update is None:
        return fit_model(backend, inputs, options, tracker, warm_start, delay_prior)
    try:
        return _update(backend, inputs, options, tracker, update, delay_prior, every)
    except NeedsWholeFitError as refusal:
        if every is None:
            raise
        model = fit_model(backend, inputs, options, tracker, warm_start or update.fitted, delay_prior)
        closed, metadata = update.fitted.closed, model.fitted.metadata
        if (
            closed is not None
            and metadata.as_of >= update.fitted.metadata.as_of
            and metadata.clicks < closed.open_clicks
        ):
            raise  # The input is not the whole log, and that fit would lose what has been learnt.
        warnings = [f"This is a whole fit. The model in --update was not used, because {refusal.cause}."]
        warnings = [] if isinstance(refusal, _Due) else warnings
        return replace(
            model, fitted=replace(model.fitted, metadata=replace(metadata, warnings=warnings + metadata.warnings))
        )


class _Due(NeedsWholeFitError):
    pass


def with_models_options(given: FitOptions, model: TrainedModel | None) -> FitOptions:
    """If the log's columns are not named, the model's options apply. Its SQL is never run, and must be given again."""
    if model is None or given.click_time is not None:
        return given
    typed = {name: value for name, value in vars(given).items() if value not in (FIT_OPTIONS[name].default, [])}
    return replace(replace(model.options, where=None, conversion_where=None), **typed)


def _update(
    backend: Backend,
    inputs: Inputs,
    options: FitOptions,
    tracker: PassTracker | None,
    model: TrainedModel,
    delay_prior: FittedModel | None,
    every: float | None,
) -> TrainedModel:
    options.check(inputs.conversions is not None)
    options = replace(options, features=options.features or model.options.features)
    _check_same_options(options, model.options)
    fitted, closed = model.fitted, model.fitted.closed
    if closed is None:
        cause = why_no_sums(options.settings(), fitted.covariates.width, fitted.orders is not None)
        cause = cause or why_log_has_no_sums(options.log_spec(), fitted.metadata.upload_age is not None)
        raise NeedsWholeFitError(
            cause or "it holds no sums of its closed clicks, as a model of an earlier release does not"
        )
    if not closed.counts.clicks:  # Nothing has closed, so the open clicks are the whole log.
        return fit_model(backend, inputs, options, tracker, fitted, delay_prior, continues=fitted)
    log = _open_recent(inputs, replace(model, options=options, has_saved_condition=False), closed.until)
    if every is not None and (log.as_of or (log.span.last if log.span else 0)) - closed.whole_as_of >= every:
        raise _Due("a whole fit is due")
    return fit_model(backend, inputs, options, tracker, fitted, None, (log, None), continues=fitted)


def _open_recent(inputs: Inputs, model: TrainedModel, until: int) -> ClickLog:
    spec, metadata = replace(model.log_spec(), after=until), model.fitted.metadata
    recent = replace(inputs.clicks, table=without_earlier(inputs.clicks.table, spec))
    declared = tuple(outage for outage in metadata.outages if outage.is_declared)
    log = model.open_log(replace(inputs, clicks=recent), spec).with_outages(inputs.outage_table, declared)

    def begun(outages: tuple[Outage, ...]) -> list[tuple[int, str]]:
        return sorted(
            (each.start, repr(sorted(each.group.items()))) for each in outages if each.start <= metadata.as_of
        )

    if begun(log.outages) != begun(declared):
        raise NeedsWholeFitError("--outages has changed for the days that it has learnt from")
    if cause := why_log_has_no_sums(spec, log.upload_age is not None or bool(log.reporting.known)):
        raise NeedsWholeFitError(cause)
    return log


def _check_same_options(given: FitOptions, own: FitOptions) -> None:
    def meaning(name: str, options: FitOptions) -> Any:
        value = getattr(options, name)
        if value and name in _DURATIONS:
            return parse_duration(value, FIT_OPTIONS[name].flag)
        return list(value) if isinstance(value, list | tuple) and value else value or None

    for name, option in FIT_OPTIONS.items():
        if name not in _OF_THE_RUN and meaning(name, given) != meaning(name, own):
            then, now = (
                "not given" if meaning(name, each) is None else quote(getattr(each, name), 200) for each in (own, given)
            )
            raise NeedsWholeFitError(f"{option.flag} was {then} in its fit, and is {now} now", "Give the same settings")


def check_flags(has_update: bool, whole_fit_every: str | None) -> None:
    if whole_fit_every is not None and not has_update:
        raise InputError("--whole-fit-every says when --update makes a whole fit. Give that too, or neither.")
