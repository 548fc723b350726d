"""Compiled loops over a block's rows. One-hot rows are never built.

``codes[i, c]`` is the term that row ``i`` switches on in categorical column ``c``. Term 0 is the
intercept, which no level has, so code 0 stands for the column's reference level.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from convprob_spark.arrays import Floats, Integers

F = TypeVar("F", bound=Callable[..., Any])


def _compiled(function: F) -> F:
    # Reassociation lets the sums vectorise. The other fast-math flags would break the NaN tests.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No writable cache folder, as on an executor that runs from a zip.
        return cast(F, numba.njit(**options)(function))


@_compiled
def standardise(values: Floats, varying: Integers, centre: Floats, inverse_scale: Floats, flagged: Integers) -> Floats:
    """Rows of: 1, the varying columns scaled (0 where missing), and whether each flagged one is missing."""
    dense = np.empty((len(values), 1 + len(varying) + len(flagged)))
    for i in range(len(values)):
        dense[i, 0] = 1.0
        for j in range(len(varying)):
            centred = values[i, np.uint64(varying[j])] - centre[j]
            dense[i, 1 + j] = 0.0 if np.isnan(centred) else centred * inverse_scale[j]
        for j in range(len(flagged)):
            dense[i, 1 + len(varying) + j] = np.isnan(values[i, np.uint64(flagged[j])])
    return dense


@_compiled
def times(dense: Floats, codes: Integers, beta: Floats) -> Floats:
    """``Xβ``."""
    product = np.empty(len(dense))
    for i in range(len(dense)):
        total = 0.0
        for j in range(dense.shape[1]):
            total += dense[i, j] * beta[j]
        for c in range(codes.shape[1]):
            total += beta[codes[i, c]] * (codes[i, c] != 0)
        product[i] = total
    return product


@_compiled
def add_by_level(codes: Integers, values: Floats, out: Floats) -> None:
    """Add row ``i`` of ``values`` to the row of ``out`` of each term in ``codes[i]``. Row 0 gets junk."""
    for i in range(len(codes)):
        if values.shape[1] == 1:
            for c in range(codes.shape[1]):
                out[codes[i, c], 0] += values[i, 0]
        else:
            for c in range(codes.shape[1]):
                term = codes[i, c]
                for j in range(values.shape[1]):
                    out[term, j] += values[i, j]


@_compiled
def add_level_pairs(codes: Integers, weight: Floats, out: Floats) -> None:
    """The lower triangle of the levels' part of ``X'diag(w)X``. Row and column 0 get junk."""
    for i in range(len(codes)):
        w = weight[i]
        for c in range(codes.shape[1]):
            term = codes[i, c]
            for earlier in range(c + 1):
                out[term, codes[i, earlier]] += w


@_compiled
def level_quadratic(dense: Floats, codes: Integers, matrix: Floats) -> Floats:
    """The part of ``x'Mx`` that involves a level, for each row and a symmetric ``M``."""
    result = np.empty(len(dense))
    active = np.empty(codes.shape[1] + 1, np.uint32)
    for i in range(len(dense)):
        count = 0
        for c in range(codes.shape[1]):
            active[count] = codes[i, c]
            count += codes[i, c] != 0
        total = 0.0
        for c in range(count):
            term = active[c]
            cross = 0.0
            for j in range(dense.shape[1]):
                cross += matrix[term, j] * dense[i, j]
            for earlier in range(c):
                cross += matrix[term, active[earlier]]
            total += 2 * cross + matrix[term, term]
        result[i] = total
    return result


@_compiled
def mix_rows(words: Integers, keys: Integers) -> None:
    """Fold each row of 64-bit ``words`` into its hash in ``keys``, with SplitMix64's finaliser."""
    for j in range(words.shape[1]):
        for i in range(len(words)):
            key = (keys[i] ^ words[i, j]) + np.uint64(0x9E3779B97F4A7C15)
            key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            keys[i] = key ^ (key >> np.uint64(31))
