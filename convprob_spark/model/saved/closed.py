"""The sums of the closed clicks, in a saved model."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from convprob_spark.additive import Greatest
from convprob_spark.arrays import Floats
from convprob_spark.estimator.likelihoods.closed import DATES, Closed, ClosedCounts, ClosedProbability, ClosedValue
from convprob_spark.estimator.likelihoods.value import ValueStats
from convprob_spark.estimator.solvers.quadratic import Quadratic
from convprob_spark.events.columns.amounts import Sign, SignCounts

_WHOLE = "until", "first_click", "last_click", "lags", "whole_as_of", "updates"
_NUMBERS = "open_clicks", "fitted_clicks", "whole_clicks"
_VALUE_SUMS = [each.name for each in fields(ValueStats)][:5]


def closed_to_json(closed: Closed) -> dict[str, Any]:
    stored = {name: int(getattr(closed, name)) for name in _WHOLE} | {name: getattr(closed, name) for name in _NUMBERS}
    counts = {"clicks": closed.counts.clicks, "conversions": closed.counts.conversions}
    return stored | counts | {"predicted": closed.probability.predicted, "outcomes": closed.outcomes}


def closed_arrays(closed: Closed) -> dict[str, Floats]:
    probability, cells = closed.probability, closed.counts.cells.tocoo()
    arrays = {
        "closed_probability": _packed(probability.likelihood),
        "closed_slope": probability.slope,
        "closed_cells": np.concatenate([cells.row, cells.col, cells.data]).astype(np.float64),
    }
    arrays |= {} if probability.squared is None else {"closed_squared": probability.squared}
    arrays |= {f"closed_delay{j}": _packed(band) for j, band in enumerate(closed.delay)}
    if (value := closed.value) is not None:
        sums = [*(getattr(value.stats, name) for name in _VALUE_SUMS), value.stats.largest.value, value.total]
        arrays["closed_value"] = _packed(value.likelihood)
        arrays["closed_value_sums"] = np.concatenate([sums, value.spread, value.stats.signs.rows])
    return arrays


def read_closed(stored: dict[str, Any], arrays: dict[str, Floats], width: int, bands: list[int], value: int) -> Closed:
    """``bands`` has the number of parameters of each band of the delay, and ``value`` that of the value, or 0."""
    whole: dict[str, Any] = {name: int(stored[name]) for name in _WHOLE}
    whole |= {name: float(stored[name]) for name in _NUMBERS}
    date, column, count = arrays["closed_cells"].reshape(3, -1)
    if whole["lags"] < 2 or column.max(initial=0) >= width * whole["lags"]:
        raise ValueError("the closed clicks are of a segment that the model lacks")
    cells = sparse.csr_matrix((count, (date.astype(int), column.astype(int))), (DATES, width * whole["lags"]))
    probability = ClosedProbability(
        _unpacked(arrays["closed_probability"], width),
        float(stored["predicted"]),
        arrays["closed_slope"].reshape(width),
    )
    if "closed_squared" in arrays:
        probability = replace(probability, squared=arrays["closed_squared"].reshape(width, width))
    return Closed(
        counts=ClosedCounts(float(stored["clicks"]), float(stored["conversions"]), cells),
        probability=probability,
        delay=tuple(_unpacked(arrays[f"closed_delay{j}"], size) for j, size in enumerate(bands)),
        value=_read_value(arrays, value) if value else None,
        outcomes=tuple(map(str, stored["outcomes"])),
        **whole,
    )


def _read_value(arrays: dict[str, Floats], size: int) -> ClosedValue:
    sums = arrays["closed_value_sums"].reshape(9 + len(Sign))
    conversions, paying, net, gross, squares, largest, total = sums[:7].tolist()
    stats = ValueStats(conversions, paying, net, gross, squares, Greatest(largest), SignCounts(sums[9:]))
    return ClosedValue(_unpacked(arrays["closed_value"], size), stats, total, sums[7:9])


def _packed(quadratic: Quadratic) -> Floats:
    return np.vstack([quadratic.anchor, quadratic.gradient, quadratic.curvature])


def _unpacked(values: Floats, size: int) -> Quadratic:
    rows = values.reshape(size + 2, size)
    return Quadratic(rows[0], rows[1], rows[2:])
