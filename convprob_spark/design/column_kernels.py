"""Compiled loops over one column of raw values. NumPy would make a wider copy of it for each of these."""

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.design.kernels import compiled


@compiled
def look_up(table: Floats | Integers, indices: Integers) -> Floats | Integers:
    """``table[indices]``, for unsigned indices that are in range."""
    found = np.empty(len(indices), table.dtype)
    for i in range(len(indices)):
        found[i] = table[indices[i]]
    return found


@compiled
def narrow(values: Floats, out: Floats) -> bool:
    """Copy float64 ``values`` into the float32 ``out``, and tell whether that lost nothing."""
    lost = 0
    for i in range(len(values)):
        out[i] = values[i]
        lost += abs(out[i] - values[i]) > 0  # False of NaN, and of two infinities.
    return lost == 0


@compiled
def moments(values: Floats, weight: Floats) -> tuple[float, float, float, int]:
    """Of the values that are not NaN: their weight, their mean and their squares about it. Then how many are NaN."""
    total, product, squares, missing = 0.0, 0.0, 0.0, 0
    for i in range(len(values)):
        is_missing = np.isnan(values[i])
        total += 0.0 if is_missing else weight[i]
        product += 0.0 if is_missing else weight[i] * values[i]
        missing += is_missing
    mean = product / total if total else 0.0
    for i in range(len(values)):
        squares += 0.0 if np.isnan(values[i]) else weight[i] * (values[i] - mean) ** 2
    return total, mean, squares, missing
