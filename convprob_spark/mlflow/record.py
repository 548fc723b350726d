"""A fit as MLflow's parameters and metrics. The keys are fixed, so users' text appears only in values."""

import json
from collections.abc import Mapping
from typing import Any

from convprob_spark.options.table import checked_values
from convprob_spark.workflows.options import FitOptions

SETTINGS_FILE = "settings.json"
MAX_PARAM_BYTES = 6000
"""MLflow's limit. Some of its stores count bytes and others characters."""

_CUT_MARK = f"... (the whole value is in {SETTINGS_FILE})"


def fit_settings(options: FitOptions, summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of ``fit`` that have a value, with the fit's own as-of and any Delta tables that it read."""
    settings = checked_values(vars(options))
    settings["as_of"] = summary["as_of"]
    for role, table in summary["tables"].items():
        settings |= {f"{role}_table": table["path"], f"{role}_table_version": table["version"]}
    return settings


def as_params(settings: Mapping[str, Any]) -> tuple[dict[str, str], list[str]]:
    """Return each setting as text that MLflow accepts, and the names of those that had to be cut short."""
    params, shortened = {}, []
    for name, value in settings.items():
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        if len(encoded := text.encode()) > MAX_PARAM_BYTES:
            text = encoded[: MAX_PARAM_BYTES - len(_CUT_MARK)].decode(errors="ignore") + _CUT_MARK
            shortened.append(name)
        params[name] = text
    return params, shortened


def fit_metrics(summary: Mapping[str, Any]) -> dict[str, float]:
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
