"""The audit table that ``fit --history`` writes: a Delta table with a row for each as-of that has been fitted."""

import json
import time
from collections.abc import Sequence

import pyarrow as pa

from convprob_spark.backends.interface import Backend
from convprob_spark.backends.table import TimeRange, Totals
from convprob_spark.durations import MICROS
from convprob_spark.events.columns.types import INSTANT
from convprob_spark.io.outputs.targets import check_apart, check_delta
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.summary import Summary

_FIGURES = ("clicks", "conversions", "expected_conversions", "naive_rate", "adjusted_rate")


def check_history(backend: Backend, path: str, others: Sequence[str]) -> None:
    check_apart(backend, path, "--history", others)
    check_delta(backend, path, "--history", "median_delay_seconds")


def record_fit(backend: Backend, path: str, model: FittedModel, model_path: str) -> None:
    """Write the fit's row, replacing any earlier row with the same as-of."""
    summary, metadata = Summary(model).to_dict(), model.metadata
    del summary["coefficients"]  # There may be millions, and the model has them.
    cells = {
        "as_of": (metadata.as_of, INSTANT),
        "fitted_at": (round(time.time() * MICROS), INSTANT),
        "model": (model_path, pa.string()),
        "estimator": (metadata.estimator, pa.string()),
        **{name: (float(summary[name]), pa.float64()) for name in _FIGURES},
        "delay_model": (summary["delay"]["model"], pa.string()),
        "median_delay_seconds": (metadata.median_delay, pa.float64()),
        "summary": (json.dumps(summary), pa.string()),
    }
    row = pa.RecordBatch.from_pydict({name: pa.array([value], kind) for name, (value, kind) in cells.items()})
    table = backend.generate(1, [row].__getitem__, row.schema)
    backend.delta(path).write(table, TimeRange("as_of", metadata.as_of, metadata.as_of + 1), Totals())
