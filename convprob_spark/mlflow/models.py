"""The kinds of model that ``log_model`` takes."""

import os
import sys

from convprob_spark.api import Model, load
from convprob_spark.errors import InputError


def as_model(model: object) -> Model:
    """Return a ``Model``, a ``ConversionModel`` or a saved model as a ``Model``."""
    if isinstance(model, Model):
        return model
    if isinstance(model, str | os.PathLike):
        return load(model)
    if "pyspark.ml" in sys.modules:
        from convprob_spark.ml import ConversionModel

        if isinstance(model, ConversionModel):
            return Model(model._trained())
    remedy = (
        "Give its ConversionModel stage, as in model.stages[-1]. The logged model will not run the other stages."
        if type(model).__name__ == "PipelineModel"
        else "Give what convprob_spark.fit or ConversionEstimator.fit returned, or the path of a saved model."
    )
    raise InputError(f"log_model cannot log an object of type {type(model).__name__}. {remedy}")
