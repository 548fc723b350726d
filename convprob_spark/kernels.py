"""Compiled loops over a block's rows. One-hot rows are never built, and raw columns are never copied to a wider type.

Arrays hold one column after another, so that the inner loops are long and the compiler vectorises them. ``codes[c, i]``
is the term that is 1 for row ``i`` in categorical column or interaction ``c``. Term 0 is the intercept, which no level
has, so code 0 stands for the column's reference level.
"""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from convprob_spark.arrays import Floats, Integers

F = TypeVar("F", bound=Callable[..., Any])

LANES = 12
"""Sums by level are made for this many columns at once: three AVX registers."""
_STRIP = 128


def compiled(function: F) -> F:
    """Compile with numba. The result is cached only if a folder is writable, since the code may run from a zip."""
    # Reassociation lets the sums vectorise. The other fast-math flags would break the NaN tests.
    jit: Callable[..., Any] = partial(numba.njit, nogil=True, fastmath={"reassoc", "contract"})
    try:
        if os.path.exists(function.__code__.co_filename):
            return cast(F, jit(cache=True)(function))
        # For code in a zip, numba ignores NUMBA_CACHE_DIR, and does not try its folder until the first call.
        with _cache_home(os.environ.get("NUMBA_CACHE_DIR")):
            kernel = jit(cache=True)(function)
        os.makedirs(kernel.stats.cache_path, exist_ok=True)
        tempfile.TemporaryFile(dir=kernel.stats.cache_path).close()
    except (OSError, RuntimeError, ValueError):
        kernel = jit()(function)
    return cast(F, kernel)


@contextmanager
def _cache_home(folder: str | None) -> Iterator[None]:
    earlier = os.environ.get("XDG_CACHE_HOME")
    if folder:
        os.environ["XDG_CACHE_HOME"] = folder
    try:
        yield
    finally:
        if earlier is None:
            os.environ.pop("XDG_CACHE_HOME", None)
        else:
            os.environ["XDG_CACHE_HOME"] = earlier


def plain(array: Floats) -> Floats:
    """Make an array contiguous and writable, so that one compiled version of each kernel serves every call."""
    return array if array.flags.c_contiguous and array.flags.writeable else array.copy()


@intrinsic
def _add_lanes(context: Any, target: Any, target_row: Any, source: Any, source_row: Any) -> Any:
    """``target[target_row] += source[source_row]``, for contiguous float64 rows of ``LANES``.

    Written out because numba leaves so short a loop unvectorised, at over twice the time.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def row(position: int) -> Any:
            data = context.make_array(signature.args[position])(context, builder, arguments[position]).data
            first = builder.mul(arguments[position + 1], arguments[position + 1].type(LANES))
            return builder.bitcast(builder.gep(data, [first]), ir.VectorType(ir.DoubleType(), LANES).as_pointer())

        into, added = row(0), row(2)
        builder.store(builder.fadd(builder.load(into, align=8), builder.load(added, align=8)), into, align=8)

    return numba.void(target, numba.intp, source, numba.intp), generate


@compiled
def standardise(
    values: Floats,
    varying: Integers,
    centre: Floats,
    inverse_scale: Floats,
    limits: Floats,
    flagged: Integers,
    curved: Integers,
    ramps: Floats,
) -> Floats:
    """Build the dense terms: the intercept, scaled numbers, missing indicators and ramps. A missing number is 0."""
    dense = np.empty((1 + len(varying) + len(flagged) + len(curved), values.shape[1]))
    dense[0] = 1.0
    for j in range(len(varying)):
        raw, scaled, middle, factor = values[varying[j]], dense[1 + j], centre[j], inverse_scale[j]
        low, high = limits[j, 0], limits[j, 1]
        for i in range(len(raw)):
            scaled[i] = 0.0 if np.isnan(raw[i]) else (min(max(raw[i], low), high) - middle) * factor
    for j in range(len(flagged)):
        raw, missing = values[flagged[j]], dense[1 + len(varying) + j]
        for i in range(len(raw)):
            missing[i] = np.isnan(raw[i])
    for j in range(len(curved)):
        raw, ramp = values[curved[j]], dense[1 + len(varying) + len(flagged) + j]
        start, length = ramps[j, 0], ramps[j, 1] - ramps[j, 0]
        for i in range(len(raw)):
            ramp[i] = 0.0 if np.isnan(raw[i]) else min(max((raw[i] - start) / length, 0.0), 1.0)
    return dense


@compiled
def observe(click: Integers, delay: Integers, as_of: int, window: int, per_second: int) -> tuple[Floats, Floats]:
    """Each click's age, and its delay if observed by ``as_of``. Takes integer ticks, and returns seconds."""
    age, seen = np.empty(len(click)), np.empty(len(click))
    for i in range(len(click)):
        elapsed = min(as_of - click[i], window)
        age[i] = max(elapsed, 0) / per_second
        seen[i] = delay[i] / per_second if delay[i] <= elapsed else np.nan
    return age, seen


@compiled
def times(dense: Floats, codes: Integers, beta: Floats) -> Floats:
    """``Xβ``."""
    product = np.zeros(dense.shape[1])
    for j in range(len(dense)):
        column, coefficient = dense[j], beta[j]
        for i in range(len(product)):
            product[i] += column[i] * coefficient
    effects = beta.copy()  # A test for the reference level, in the loop, would treble its time.
    effects[0] = 0
    for c in range(len(codes)):
        terms = codes[c]
        for i in range(len(product)):
            product[i] += effects[terms[i]]
    return product


@compiled
def add_weights(codes: Integers, weight: Floats, out: Floats) -> None:
    """The levels' part of ``X'w``, spread over the columns of ``out``: a power of two. Row 0 gets junk.

    Neighbouring rows go to different columns, so that one addition to a common level need not wait for the last.
    """
    spread = np.uint64(out.shape[1] - 1)
    for c in range(len(codes)):
        terms = codes[c]
        for i in range(len(weight)):
            out[terms[i], np.uint64(i) & spread] += weight[i]


@compiled
def add_by_level(codes: Integers, columns: Floats, weight: Floats, out: Floats) -> None:
    """The levels' part of ``X'diag(w)C`` for up to ``LANES`` columns; ``out`` has ``LANES``. Row 0 gets junk."""
    strip = np.zeros((_STRIP, LANES))
    for start in range(0, len(weight), _STRIP):
        w = weight[start : start + _STRIP]
        for j in range(len(columns)):
            column = columns[j, start : start + _STRIP]
            for i in range(len(w)):
                strip[i, j] = column[i] * w[i]
        for c in range(len(codes)):
            terms = codes[c, start : start + _STRIP]
            for i in range(len(w)):
                _add_lanes(out, terms[i], strip, i)


@compiled
def add_level_pairs(codes: Integers, weight: Floats, out: Floats) -> None:
    """The levels' part of ``X'diag(w)X`` below its diagonal. Row and column 0 get junk."""
    for c in range(1, len(codes)):
        terms = codes[c]
        for earlier in range(0, c - 1, 2):  # Two at a time, which shares the look-up of the row.
            one, other = codes[earlier], codes[earlier + 1]
            for i in range(len(weight)):
                target, w = out[terms[i]], weight[i]
                target[one[i]] += w
                target[other[i]] += w
        if c % 2:
            last = codes[c - 1]
            for i in range(len(weight)):
                out[terms[i], last[i]] += weight[i]


@compiled
def dense_gram(dense: Floats, weight: Floats) -> Floats:
    """The lower triangle of ``D'diag(w)D``. For few columns this is twice as fast as BLAS."""
    size = 4 * _STRIP
    gram, weighted = np.zeros((len(dense), len(dense))), np.empty(size)
    for start in range(0, len(weight), size):
        w = weight[start : start + size]
        for j in range(len(dense)):
            column = dense[j, start : start + size]
            for i in range(len(w)):
                weighted[i] = column[i] * w[i]
            for k in range(j + 1):
                other, total = dense[k, start : start + size], 0.0
                for i in range(len(w)):
                    total += weighted[i] * other[i]
                gram[j, k] += total
    return gram


@compiled
def level_quadratic(dense: Floats, codes: Integers, matrix: Floats) -> Floats:
    """The part of ``x'Mx`` that involves a level, for each row and a symmetric ``M``."""
    result = np.empty(dense.shape[1])
    active = np.empty(len(codes) + 1, np.uint32)
    for i in range(len(result)):
        count = 0
        for c in range(len(codes)):
            active[count] = codes[c, i]
            count += codes[c, i] != 0
        total = 0.0
        for c in range(count):
            row = matrix[active[c]]
            cross = 0.0
            for j in range(len(dense)):
                cross += row[j] * dense[j, i]
            for earlier in range(c):
                cross += row[active[earlier]]
            total += 2 * cross + row[active[c]]
        result[i] = total
    return result


@compiled
def mix_column(numbers: Floats, keys: Integers) -> None:
    """Fold each of the float64 ``numbers`` into its row's hash in ``keys``, with SplitMix64's finaliser."""
    words = numbers.view(np.uint64)
    for i in range(len(numbers)):
        # One word for every NaN, and one for both zeros.
        word = np.uint64(1) if np.isnan(numbers[i]) else np.uint64(0) if numbers[i] == 0 else words[i]
        key = (keys[i] ^ word) + np.uint64(0x9E3779B97F4A7C15)
        key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        keys[i] = key ^ (key >> np.uint64(31))


@compiled
def keyed_sum(numbers: Floats, keys: Integers) -> np.uint64:
    """The sum, modulo 2⁶⁴, of each float64's folded bits times its row's key."""
    words, total = numbers.view(np.uint64), np.uint64(0)
    for i in range(len(numbers)):
        word = np.uint64(1) if np.isnan(numbers[i]) else words[i]
        total += (word ^ (word >> np.uint64(32))) * keys[i]
    return total


@compiled
def mix_text(offsets: Integers, content: Integers, keys: Integers) -> None:
    """Fold each value of a text column into its row's hash in ``keys``, with FNV-1a."""
    for i in range(len(keys)):
        key = keys[i] ^ np.uint64(0xCBF29CE484222325)
        for j in range(offsets[i], offsets[i + 1]):
            key = (key ^ np.uint64(content[j])) * np.uint64(0x100000001B3)
        keys[i] = (key ^ (key >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)


@compiled
def look_up(table: Floats | Integers, indices: Integers) -> Floats | Integers:
    """``table[indices]``, for unsigned indices that are in range."""
    result = np.empty(len(indices), table.dtype)
    for i in range(len(indices)):
        result[i] = table[indices[i]]
    return result


@compiled
def narrow(values: Floats, out: Floats) -> bool:
    """Copy float64 ``values`` into the float32 ``out``, and return whether the copy is exact."""
    lost = 0
    for i in range(len(values)):
        out[i] = values[i]
        lost += abs(out[i] - values[i]) > 0  # False for NaN, and for infinity.
    return lost == 0


@compiled
def moments(values: Floats, weight: Floats) -> tuple[float, float, float, int]:
    """Return the weight, mean and sum of squared deviations of the values that are not NaN, and the count of NaN."""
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
