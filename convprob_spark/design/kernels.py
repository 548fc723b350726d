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


def plain(array: Floats) -> Floats:
    """Contiguous and writable, so that one compiled version of each kernel serves every call."""
    return np.require(array, requirements=["C", "W"])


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
def add_by_level(codes: Integers, values: Floats, weight: Floats, out: Floats) -> None:
    """Add ``weight[i] * values[i]`` to the row of ``out`` of each term in ``codes[i]``. Row 0 gets junk."""
    whole = values.shape[1] - values.shape[1] % 4
    for i in range(len(codes)):
        w, row = weight[i], values[i]
        # Four columns at a time: the rows are too short for the compiler to vectorise.
        for start in range(0, whole, 4):
            j0, j1, j2, j3 = np.uint64(start), np.uint64(start + 1), np.uint64(start + 2), np.uint64(start + 3)
            v0, v1, v2, v3 = w * row[j0], w * row[j1], w * row[j2], w * row[j3]
            for c in range(codes.shape[1]):
                target = out[codes[i, c]]
                target[j0] += v0
                target[j1] += v1
                target[j2] += v2
                target[j3] += v3
        for j in range(np.uint64(whole), np.uint64(values.shape[1])):
            value = w * row[j]
            for c in range(codes.shape[1]):
                out[codes[i, c], j] += value


@_compiled
def add_level_pairs(codes: Integers, weight: Floats, out: Floats) -> None:
    """The levels' part of ``X'diag(w)X`` below its diagonal. Row and column 0 get junk."""
    for i in range(len(codes)):
        w = weight[i]
        for c in range(1, codes.shape[1]):
            target = out[codes[i, c]]
            for earlier in range(c):
                target[codes[i, earlier]] += w


@_compiled
def dense_gram(dense: Floats, weight: Floats) -> Floats:
    """The lower triangle of ``D'diag(w)D``. For few columns this is several times as fast as BLAS."""
    columns, size = dense.shape[1], 256
    gram, tile, weighted = np.zeros((columns, columns)), np.empty((columns, size)), np.empty(size)
    for start in range(0, len(dense), size):
        rows, w = dense[start : start + size], weight[start : start + size]
        for j in range(columns):
            for i in range(len(rows)):
                tile[j, i] = rows[i, j]
        for j in range(columns):
            for i in range(len(rows)):
                weighted[i] = tile[j, i] * w[i]
            for k in range(j + 1):
                total = 0.0
                for i in range(len(rows)):
                    total += weighted[i] * tile[k, i]
                gram[j, k] += total
    return gram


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
def mix_rows(numbers: Floats, keys: Integers) -> None:
    """Fold each row of float64 ``numbers`` into its hash in ``keys``, with SplitMix64's finaliser."""
    words = numbers.view(np.uint64)
    for j in range(numbers.shape[1]):
        for i in range(len(numbers)):
            # One word for every NaN, and one for both zeros.
            word = np.uint64(1) if np.isnan(numbers[i, j]) else np.uint64(0) if numbers[i, j] == 0 else words[i, j]
            key = (keys[i] ^ word) + np.uint64(0x9E3779B97F4A7C15)
            key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            keys[i] = key ^ (key >> np.uint64(31))
