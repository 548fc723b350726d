"""How estimates of what is pending are graded: sums over cells, and the measures that follow from the sums."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from convprob_spark.arrays import Floats, Integers

NOWCAST, UNCORRECTED, CHAIN_LADDER, CAPE_COD = METHODS = ("nowcast", "uncorrected", "chain-ladder", "cape-cod")
SUMS = (
    *("cells", "actual", "predicted", "absolute_error", "squared_error", "squared_gap"),
    *("bounded_cells", "bounded_actual", "bounded_held", "large_cells", "large_held", "interval_loss"),
)
"""A cell's gap is the nowcast's absolute error less the method's. A bounded cell is one that has an interval."""
MEASURES = (
    *("cells", "actual", "predicted", "error", "rmse", "bias"),
    *("interval_score", "coverage", "large_cells", "large_coverage"),
)
LARGE_CELL = 20
"""A cell is large if the nowcast expects this many. The intervals of small cells hold easily, and may hide a fault."""

_MISS_PENALTY = 2 / 0.05
_ROUNDING = 1e-6


def grade_cells(
    age: Integers,
    ages: int,
    actual: Floats,
    predicted: Mapping[str, Floats],
    lower: Floats,
    upper: Floats,
    conversions: Floats | None = None,
) -> Floats:
    """Add up the ``SUMS`` by age and by method. The bounds are the nowcast's, and are NaN where it has none.

    If it is value that is graded, ``conversions`` are those that the nowcast expected, which make a cell large.
    """
    sums = np.zeros((ages, len(METHODS), len(SUMS)))
    for j, method in enumerate(METHODS):
        error = np.abs(predicted[method] - actual)
        terms = {
            "cells": np.ones(len(age)),
            "actual": actual,
            "predicted": predicted[method],
            "absolute_error": error,
            "squared_error": error**2,
            "squared_gap": (np.abs(predicted[NOWCAST] - actual) - error) ** 2,
        }
        if method == NOWCAST:
            terms |= _interval_terms(actual, predicted[method] if conversions is None else conversions, lower, upper)
        for name, values in terms.items():
            sums[:, j, SUMS.index(name)] = np.bincount(age, values, ages)
    return sums


def _interval_terms(actual: Floats, conversions: Floats, lower: Floats, upper: Floats) -> dict[str, Floats]:
    miss = np.maximum(np.maximum(lower - actual, actual - upper), 0)
    bounded, held, large = ~np.isnan(miss), miss <= _ROUNDING, conversions >= LARGE_CELL
    return {
        "bounded_cells": bounded,
        "bounded_actual": bounded * actual,
        "bounded_held": held,
        "large_cells": large & bounded,
        "large_held": large & held,
        "interval_loss": np.where(bounded, upper - lower + _MISS_PENALTY * miss, 0),
    }


def sums_frame(sums: Floats) -> pd.DataFrame:
    """Turn the result of ``grade_cells`` into a row for each age and method that has cells."""
    index = pd.MultiIndex.from_product([range(len(sums)), METHODS], names=["age", "method"])
    frame = pd.DataFrame(sums.reshape(-1, len(SUMS)), index, list(SUMS)).reset_index()
    return frame[frame.cells > 0]


def measures(sums: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Return the ``MEASURES`` for each value of ``by`` and each method. A ratio to 0 is NaN."""
    keys = [*by, "method"]
    total = sums.groupby(keys, sort=False)[list(SUMS)].sum().reset_index()

    def ratio(numerator: str, denominator: str) -> pd.Series:
        return total[numerator] / total[denominator].where(total[denominator] > 0)

    table = total.assign(
        error=ratio("absolute_error", "actual"),
        rmse=np.sqrt(ratio("squared_error", "cells")),
        bias=ratio("predicted", "actual") - 1,
        interval_score=ratio("interval_loss", "bounded_actual"),
        coverage=ratio("bounded_held", "bounded_cells"),
        large_coverage=ratio("large_held", "large_cells"),
    )
    table = table.sort_values(by, kind="stable").astype({"cells": int, "large_cells": int})
    return table[[*keys, *MEASURES]].reset_index(drop=True)
