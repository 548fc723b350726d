"""A model with the options that it was fitted with, and its saved folder."""

import uuid
from dataclasses import dataclass, field, replace
from typing import Any

from convprob_spark.backends import Backend
from convprob_spark.errors import InputError
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.folder import read_model
from convprob_spark.model.format import damaged, encode
from convprob_spark.outputs.models import SavedStage, save_stage
from convprob_spark.workflows.options import FitOptions


@dataclass(frozen=True)
class TrainedModel:
    fitted: FittedModel
    options: FitOptions
    """These say how new data is read."""
    uid: str = field(default_factory=lambda: f"ConversionEstimator_{uuid.uuid4().hex[-12:]}")

    def with_options(self, **values: Any) -> "TrainedModel":
        return replace(self, options=self.options.updated(**values))

    def comma_codes(self) -> list[str]:
        """The columns in which the model knows a level like 3,0 under that name."""
        return [
            column.name
            for column in self.fitted.covariates.categoricals
            if any(level and level.endswith((",0", ",00")) for level in column.levels)
        ]


def load_model(backend: Backend, path: str) -> TrainedModel:
    """Its as-of is the latest click of whatever it is next given, even if a stage was saved with another."""
    saved = read_model(backend.locate(path))
    try:
        return TrainedModel(saved.fitted, replace(FitOptions.from_params(saved.params), as_of=None))
    except InputError as error:
        raise damaged(path, f"its metadata: {error}") from error


def save_model(backend: Backend, model: TrainedModel, path: str, overwrite: bool) -> None:
    params, defaults = model.options.to_params(), FitOptions().to_params()
    save_stage(
        backend, path, SavedStage("ConversionModel", model.uid, params, defaults, encode(model.fitted)), overwrite
    )
