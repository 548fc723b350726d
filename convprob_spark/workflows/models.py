"""A model with the options that it was fitted with, and its saved folder."""

import uuid
from dataclasses import dataclass, field, replace
from typing import Any

from convprob_spark.backends.interface import Backend
from convprob_spark.durations import DAY, MICROS, describe_duration
from convprob_spark.errors import InputError, NeedsSparkError, quote
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.columns.covariates import is_respelled
from convprob_spark.events.spec import LogSpec
from convprob_spark.events.times.rules import FIRST_REAL_TIME
from convprob_spark.events.where import is_plain
from convprob_spark.io.outputs.models import SavedStage, save_stage
from convprob_spark.io.sources import Inputs
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.saved.folder import read_model
from convprob_spark.model.saved.format import damaged, encode
from convprob_spark.settings import LAST_CLICK
from convprob_spark.workflows.options import FitOptions

_SAME_UPLOAD_AGE = DAY / 4
"""In seconds. A judgement: a week's pending conversions move by a few percent in this time."""


@dataclass(frozen=True)
class TrainedModel:
    fitted: FittedModel
    options: FitOptions
    """The fit's options, which also say how new data is read."""
    uid: str = field(default_factory=lambda: f"ConversionEstimator_{uuid.uuid4().hex[-12:]}")
    has_saved_condition: bool = False
    """Whether the condition on conversions came out of a saved model, which anyone may have written."""

    def with_options(self, **values: Any) -> "TrainedModel":
        is_saved = self.has_saved_condition and values.get("conversion_where") is None
        return replace(self, options=self.options.updated(**values), has_saved_condition=is_saved)

    def log_spec(self) -> LogSpec:
        """How new data is read. If the model's log counted seconds from its own start, so do small numeric times."""
        spec = replace(self.options.log_spec(), lag_allowance=round(self.fitted.metadata.lag_allowance * MICROS))
        spec = replace(spec, is_fitted=True, exposure=self.fitted.metadata.exposure)
        return replace(spec, times=replace(spec.times, may_be_serial=self.fitted.metadata.as_of >= FIRST_REAL_TIME))

    def open_log(self, inputs: Inputs, spec: LogSpec) -> ClickLog:
        """Open new data with the model's covariates. Saved SQL is run only if it is plain."""
        condition = spec.conversion_where
        if condition is not None and self.has_saved_condition and not is_plain(condition):
            raise InputError(
                f"The model counts the conversions where {quote(condition, 2000)}. SQL from a saved model is run only "
                "if it is a plain comparison of columns. If you trust this condition, pass it in --conversion-where."
            )
        try:
            log = ClickLog.open(*inputs.tables, spec, self.fitted.covariates.columns, self.verbatim_columns())
        except InputError as error:
            if not isinstance(error, NeedsSparkError) and str(error).startswith("--conversion-where"):
                error.args = (f"{error} By default it is the fit's. To count every conversion, set it to true.",)
            raise
        return log.as_uploaded()

    def upload_warnings(self, log: ClickLog) -> tuple[str, ...]:
        """Warn if the conversions come in batches, and the model was fitted at another point between two of them."""
        then, now = self.fitted.metadata.upload_age, log.upload_age
        if (then is None) == (now is None) and abs((then or 0) - (now or 0)) <= _SAME_UPLOAD_AGE:
            return ()
        fitted, given = (
            "were not in batches" if age is None else f"were {describe_duration(age)} behind" for age in (then, now)
        )
        return (
            f"The uploads of conversions {fitted} in the fit, and {given} at this as-of. So the "
            "pending conversions may be far out. When conversions come in batches, fit again for each as-of.",
        )

    def attribution_warnings(self) -> tuple[str, ...]:
        if self.options.attribution != LAST_CLICK or self.fitted.in_play is not None or self.fitted.delay is None:
            return ()
        return (
            "Every window in the model's log had closed, so it does not know how many clicks stay in play, and the "
            "pending conversions are too few. Fit it again without --as-of.",
        )

    def verbatim_columns(self) -> list[str]:
        """The columns whose text is not normalised, because the model has a level like "3,0" that this would change."""
        return [
            column.name
            for column in self.fitted.covariates.categoricals
            if any(level and is_respelled(level) for level in column.levels)
        ]


def load_model(backend: Backend, path: str) -> TrainedModel:
    """Load a model without its saved as-of, so that the as-of defaults to the latest click of the new data."""
    saved = read_model(backend.locate(path))
    try:
        options = replace(FitOptions.from_params(saved.params), as_of=None)
        return TrainedModel(saved.fitted, options, has_saved_condition=True)
    except InputError as error:
        raise damaged(path, f"its metadata: {error}") from error


def load_fitted(backend: Backend, path: str | None) -> FittedModel | None:
    return None if path is None else load_model(backend, path).fitted


def save_model(backend: Backend, model: TrainedModel, path: str, overwrite: bool) -> None:
    params, defaults = model.options.to_params(), FitOptions().to_params()
    save_stage(
        backend, path, SavedStage("ConversionModel", model.uid, params, defaults, encode(model.fitted)), overwrite
    )
