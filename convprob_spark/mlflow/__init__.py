"""Logging a fit to MLflow. ``log_model`` is public, and the submodules are private."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mlflow.models.model import ModelInfo

    from convprob_spark.api import Model
    from convprob_spark.ml import ConversionModel

__all__ = ["log_model"]

_OLDEST_MLFLOW = (3, 1)
_REMEDY = "Install the mlflow extra: in a clone, run pip install '.[mlflow]'. Elsewhere, run pip install 'mlflow>=3.1'."


def log_model(
    model: "Model | ConversionModel | str | os.PathLike[str]",
    *,
    name: str = "model",
    registered_model_name: str | None = None,
) -> "ModelInfo":
    """Log a fit's settings, metrics and report, and a pyfunc model that predicts as ``Scorer`` does.

    Everything goes to the active run, or to a new run if there is none. If the active run already has a parameter
    with the name of a setting, as it does after another fit, a child run is used.

    Parameters
    ----------
    model : Model, ConversionModel or path
        A fitted model, or the folder of a saved one.
    name : str
        The logged model's name.
    registered_model_name : str | None
        If given, the model also becomes a new version of this registered model.

    Returns
    -------
    ModelInfo
        MLflow's record of the model, with ``model_uri``, ``run_id`` and ``registered_model_version``.

    Examples
    --------
    >>> info = log_model(model, name="conversion")
    >>> scores = mlflow.pyfunc.load_model(info.model_uri).predict(clicks)
    """
    _check_mlflow()
    from convprob_spark.mlflow.models import as_model
    from convprob_spark.mlflow.run import log_fit

    return log_fit(as_model(model), name, registered_model_name)


def _check_mlflow() -> None:
    try:
        import mlflow
    except ModuleNotFoundError as error:
        if error.name != "mlflow":
            raise
        raise ModuleNotFoundError(f"log_model needs MLflow, which is not installed. {_REMEDY}", name="mlflow") from None
    if tuple(map(int, mlflow.__version__.split(".")[:2])) < _OLDEST_MLFLOW:
        raise ImportError(f"MLflow {mlflow.__version__} is too old for log_model. {_REMEDY}", name="mlflow")
