"""A logged model's signature and input example."""

from typing import Any

import pandas as pd
from mlflow.models import ModelSignature
from mlflow.types.schema import AnyType, ColSpec, Schema

from convprob_spark.events.columns.raw import HISTORY
from convprob_spark.model.saved.folder import SavedModel
from convprob_spark.serving import Scorer
from convprob_spark.serving.pyfunc import output_names
from convprob_spark.serving.pyfunc_input import outer_names


def signature(saved: SavedModel) -> ModelSignature:
    """Give every input the type ``any``: MLflow refuses 64-bit integers as ``double``, and numbers as ``string``.

    Inputs are required, because MLflow drops a misspelt column, which would then pass for a missing value. The
    exception is a nested column, which may come under its whole name or inside an outer column.
    """
    names = _input_names(saved)
    required = {name: not outer_names(name) for name in names}
    required |= {outer: False for name in names for outer in outer_names(name) if outer not in required}
    return ModelSignature(
        Schema([ColSpec(AnyType(), name, required=is_required) for name, is_required in required.items()]),
        Schema([ColSpec("double", name) for name in output_names(saved.fitted)]),
    )


def input_example(saved: SavedModel) -> pd.DataFrame:
    """Return a typical click, made of the model's means and commonest levels. It is not a row of the log."""
    covariates = saved.fitted.covariates
    columns, means = covariates.columns, [column.mean for column in covariates.numerics]
    click: dict[str, Any] = dict(zip(columns.numeric, means, strict=False))
    click |= dict.fromkeys(HISTORY if columns.has_history else (), 0)
    click |= {column.name: column.levels[0] if column.levels else None for column in covariates.categoricals}
    names = _input_names(saved)
    if columns.features:
        click[names[-1]] = means[len(columns.numeric) :]
    return pd.DataFrame([{name: click.get(name) for name in names}])


def _input_names(saved: SavedModel) -> tuple[str, ...]:
    """Return the covariates' names, or the click time if there are none, since a signature cannot be empty."""
    return Scorer(saved).columns or (saved.params["clickTimeCol"],)
