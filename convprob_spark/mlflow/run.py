"""Writing a fit to an MLflow run. The keys of its parameters and metrics are fixed, and hold no user's text."""

import json
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import mlflow
import pandas as pd
from mlflow.models import ModelSignature
from mlflow.models.model import ModelInfo
from mlflow.types.schema import AnyType, ColSpec, Schema

import convprob_spark
from convprob_spark.api.inputs import NAMING
from convprob_spark.api.model import Model, trained_of
from convprob_spark.errors import quote
from convprob_spark.events.columns.raw import HISTORY
from convprob_spark.model.saved.folder import SavedModel, load_model
from convprob_spark.options.table import checked_values
from convprob_spark.serving import Scorer, pyfunc
from convprob_spark.serving.pyfunc import outer_names, output_names
from convprob_spark.workflows.options import FitOptions

_FOLDER = "convprob"
"""The folder of the report and the summary, among the run's artifacts."""
_REQUIREMENTS = ("numba", "numpy", "pandas", "pyarrow", "scipy")
"""The packages that ``serving`` imports. Our own code is copied, since an index may have another of its name."""
_SETTINGS_FILE = "settings.json"
_MAX_PARAM_BYTES = 6000
"""MLflow's limit. Some of its stores count bytes and others characters."""
_CUT_MARK = f"... (the whole value is in {_SETTINGS_FILE})"


def log_fit(model: Model, name: str, registered_model_name: str | None) -> ModelInfo:
    """Log the parameters, metrics and files, and then the model.

    In this order MLflow links the model to the parameters and metrics, and they are kept if it refuses the name.
    """
    summary = model.summary.to_dict()
    settings = _fit_settings(trained_of(model).options, summary)
    params, shortened = _as_params(settings)
    NAMING.warn(
        f"The setting {quote(setting)} is longer than the {_MAX_PARAM_BYTES:,} bytes that MLflow allows, so its "
        f"parameter is cut short. The whole value is in the run's {_FOLDER}/{_SETTINGS_FILE}."
        for setting in shortened
    )
    files = {
        "report.html": model.summary.to_html(),
        "summary.json": json.dumps(summary, indent=2, ensure_ascii=False),
        _SETTINGS_FILE: json.dumps(settings, indent=2, ensure_ascii=False),
    }
    with _run_without(params):
        mlflow.log_params(params, synchronous=True)
        mlflow.log_metrics(_fit_metrics(summary), synchronous=True)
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
            signature=_signature(saved),
            input_example=_input_example(saved),
            pip_requirements=[f"{package}=={version(package).partition('+')[0]}" for package in _REQUIREMENTS],
            metadata={"convprob_spark_version": convprob_spark.__version__},
            registered_model_name=registered_model_name,
        )


def _fit_settings(options: FitOptions, summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of ``fit`` that have a value, with the fit's own as-of and any Delta tables that it read."""
    settings = checked_values(vars(options))
    settings["as_of"] = summary["as_of"]
    for role, table in summary["tables"].items():
        settings |= {f"{role}_table": table["path"], f"{role}_table_version": table["version"]}
    return settings


def _as_params(settings: Mapping[str, Any]) -> tuple[dict[str, str], list[str]]:
    """Return each setting as text that MLflow accepts, and the names of those that had to be cut short."""
    params, shortened = {}, []
    for name, value in settings.items():
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        if len(encoded := text.encode()) > _MAX_PARAM_BYTES:
            text = encoded[: _MAX_PARAM_BYTES - len(_CUT_MARK)].decode(errors="ignore") + _CUT_MARK
            shortened.append(name)
        params[name] = text
    return params, shortened


def _fit_metrics(summary: Mapping[str, Any]) -> dict[str, float]:
    """Return the summary's main figures. A naive fit lacks the figures that need a delay model."""
    metrics = {name: summary[name] for name in ("clicks", "conversions", "naive_rate", "passes")}
    metrics |= {name: len(summary[name]) for name in ("coefficients", "warnings")}
    metrics["set_aside"] = sum(summary["set_aside"].values())
    if (median_delay := summary["delay"]["median_seconds"]) is not None:
        metrics |= {name: summary[name] for name in ("expected_conversions", "adjusted_rate")}
        metrics["median_delay_seconds"] = median_delay
    if "value" in summary:
        metrics |= {"total_value": summary["value"]["total"], "mean_value": summary["value"]["mean"]}
    return {name: float(value) for name, value in metrics.items()}


def _signature(saved: SavedModel) -> ModelSignature:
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


def _input_example(saved: SavedModel) -> pd.DataFrame:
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
