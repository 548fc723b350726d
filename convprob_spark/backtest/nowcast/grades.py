"""Sums over graded cells, and the measures that follow from the sums."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from convprob_spark.arrays import Floats, Integers
from convprob_spark.backtest.nowcast.targets import NOWCAST

SUMS = (
    *("cells", "actual", "predicted", "absolute_error", "squared_error", "squared_gap"),
    *("bounded_cells", "bounded_actual", "bounded_held", "large_cells", "large_held", "interval_loss"),
    "size",
)
"""A cell's gap is the nowcast's absolute error less the method's. A bounded cell is one that has an interval.
Refunds can make what came negative, so the errors are divided by the cells' ``size``, which is its absolute value."""
LARGE_CELL = 20
"""A cell is large if the nowcast expects this many conversions. Small cells' intervals hold easily, and hide faults."""

_MISS_PENALTY = 2 / 0.05
_ROUNDING = 1e-6


def grade_cells(
    offset: Integers,
    size: int,
    actual: Floats,
    predicted: Mapping[str, Floats],
    lower: Floats,
    upper: Floats,
    conversions: Floats,
) -> dict[str, Floats]:
    """Return each method's ``SUMS``, with a row for each offset below ``size``.

    The bounds are the nowcast's, and are NaN where it has none. ``conversions`` is the count that it expected.
    """
    miss = np.maximum(np.maximum(lower - actual, actual - upper), 0)
    bounded, held, large = ~np.isnan(miss), miss <= _ROUNDING, conversions >= LARGE_CELL
    interval_terms = {
        "bounded_cells": bounded,
        "bounded_actual": bounded * np.abs(actual),
        "bounded_held": held,
        "large_cells": large & bounded,
        "large_held": large & held,
        "interval_loss": np.where(bounded, upper - lower + _MISS_PENALTY * miss, 0),
    }
    sums = {}
    for method, estimate in predicted.items():
        error = np.abs(estimate - actual)
        terms = {
            "cells": np.ones(len(offset)),
            "actual": actual,
            "size": np.abs(actual),
            "predicted": estimate,
            "absolute_error": error,
        }
        terms |= {"squared_error": error**2, "squared_gap": (np.abs(predicted[NOWCAST] - actual) - error) ** 2}
        terms |= interval_terms if method == NOWCAST else dict.fromkeys(interval_terms, np.zeros(len(offset)))
        sums[method] = np.column_stack([np.bincount(offset, terms[name], size) for name in SUMS])
    return sums


def sums_frame(sums: Mapping[str, Floats], offset: str) -> pd.DataFrame:
    """Turn the result of ``grade_cells`` into a row for each method and ``offset`` that has cells."""
    frames = {method: pd.DataFrame(rows, columns=list(SUMS), dtype=float) for method, rows in sums.items()}
    frame = pd.concat(frames, names=["method", offset]).reset_index()
    return frame[frame.cells > 0]


def measures(sums: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Return a row for each value of ``by`` and each method. A ratio to 0 is NaN."""
    total = sums.groupby([*by, "method"], sort=False)[list(SUMS)].sum()

    def ratio(numerator: str, denominator: str) -> pd.Series:
        return total[numerator] / total[denominator].where(total[denominator] > 0)

    table = total[["cells", "actual", "predicted"]].assign(
        error=ratio("absolute_error", "size"),
        rmse=np.sqrt(ratio("squared_error", "cells")),
        bias=(total.predicted - total.actual) / total["size"].where(total["size"] > 0),
        interval_score=ratio("interval_loss", "bounded_actual"),
        coverage=ratio("bounded_held", "bounded_cells"),
        large_cells=total.large_cells,
        large_coverage=ratio("large_held", "large_cells"),
    )
    table = table.astype({"cells": int, "large_cells": int}).reset_index()
    return table.sort_values(by, kind="stable", ignore_index=True)
