"""Writing a fit to an MLflow run."""

import json
import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path

import mlflow
from mlflow.models.model import ModelInfo

import convprob_spark
from convprob_spark.api.inputs import NAMING
from convprob_spark.api.model import Model, trained_of
from convprob_spark.errors import quote
from convprob_spark.mlflow.record import MAX_PARAM_BYTES, SETTINGS_FILE, as_params, fit_metrics, fit_settings
from convprob_spark.mlflow.signature import input_example, signature
from convprob_spark.model.saved.folder import load_model
from convprob_spark.serving import pyfunc

_FOLDER = "convprob"
"""The folder of the report and the summary, among the run's artifacts."""
_REQUIREMENTS = ("numba", "numpy", "pandas", "pyarrow", "scipy")
"""The packages that ``serving`` imports. Our own code is copied, since an index may have another of its name."""


def log_fit(model: Model, name: str, registered_model_name: str | None) -> ModelInfo:
    """Log the parameters, metrics and files, and then the model.

    In this order MLflow links the model to the parameters and metrics, and they are kept if it refuses the name.
    """
    summary = model.summary.to_dict()
    settings = fit_settings(trained_of(model).options, summary)
    params, shortened = as_params(settings)
    NAMING.warn(
        f"The setting {quote(setting)} is longer than the {MAX_PARAM_BYTES:,} bytes that MLflow allows, so its "
        f"parameter is cut short. The whole value is in the run's {_FOLDER}/{SETTINGS_FILE}."
        for setting in shortened
    )
    files = {
        "report.html": model.summary.to_html(),
        "summary.json": json.dumps(summary, indent=2, ensure_ascii=False),
        SETTINGS_FILE: json.dumps(settings, indent=2, ensure_ascii=False),
    }
    with _run_without(params):
        mlflow.log_params(params, synchronous=True)
        mlflow.log_metrics(fit_metrics(summary), synchronous=True)
        for file, text in files.items():
            mlflow.log_text(text, f"{_FOLDER}/{file}")
        return _log_pyfunc(model, name, registered_model_name)


@contextmanager
def _run_without(params: Collection[str]) -> Iterator[None]:
    """Enter a run that has none of these parameters, since MLflow never changes one. End only the runs started here."""
    with ExitStack() as started:
        run = mlflow.active_run() or started.enter_context(mlflow.start_run())
        if not mlflow.get_run(run.info.run_id).data.params.keys().isdisjoint(params):
            started.enter_context(mlflow.start_run(experiment_id=run.info.experiment_id, nested=True))
        yield


def _log_pyfunc(model: Model, name: str, registered_model_name: str | None) -> ModelInfo:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "model")
        model.save(folder)
        saved = load_model(folder)
        return mlflow.pyfunc.log_model(
            name=name,
            loader_module=pyfunc.__name__,
            data_path=str(folder),
            code_paths=[str(Path(convprob_spark.__file__).parent)],
            signature=signature(saved),
            input_example=input_example(saved),
            pip_requirements=[f"{package}=={version(package).partition('+')[0]}" for package in _REQUIREMENTS],
            metadata={"convprob_spark_version": convprob_spark.__version__},
            registered_model_name=registered_model_name,
        )
