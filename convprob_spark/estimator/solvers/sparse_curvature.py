"""The exact curvature of a wide model in which few pairs of levels occur together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.cells import CellMatrix
from convprob_spark.kernels import compiled

MAX_ENTRIES = 4_000_000
"""This many take 48 MB, which is less than the largest dense Hessian."""
_SAMPLE_ROWS = 65_536
_OVERESTIMATE = 3


@dataclass(frozen=True)
class SparseCurvature:
    pairs: csr_matrix | None
    """The entries between levels, below the diagonal. None once there are more than ``MAX_ENTRIES``."""
    border: Floats
    """The whole columns of the dense terms and of the extra parameters."""

    @classmethod
    def of(cls, matrix: CellMatrix, weight: Floats) -> "SparseCurvature":
        """``X'diag(w)X``."""
        return cls(matrix.pairs(weight, MAX_ENTRIES), matrix.border(weight))

    def __add__(self, other: "SparseCurvature") -> "SparseCurvature":
        pairs = None if self.pairs is None or other.pairs is None else self.pairs + other.pairs
        return SparseCurvature(None if pairs is None or pairs.nnz > MAX_ENTRIES else pairs, self.border + other.border)

    def with_extras(self, cross: Floats, own: Floats) -> "SparseCurvature":
        """Append the extra parameters, given their mixed curvature with each term and their own diagonal."""
        dense = self.border.shape[1]
        return SparseCurvature(self.pairs, np.block([[self.border, cross], [cross[:dense].T, np.diag(own)]]))

    @cached_property
    def _levels(self) -> slice:
        assert self.pairs is not None
        width = self.pairs.shape[0]
        return slice(self.border.shape[1] - (len(self.border) - width), width)

    @cached_property
    def _others(self) -> Integers:
        """The parameter of each column of ``border``."""
        return np.r_[: self._levels.start, self._levels.stop : len(self.border)]

    def times(self, vector: Floats) -> Floats:
        assert self.pairs is not None
        levels, others = self._levels, self._others
        product = self.border @ vector[others]
        # An indicator is its own square, so its diagonal entry is its product with the intercept.
        product[levels] += self.border[levels, 0] * vector[levels]
        product[others] = vector @ self.border
        _add_symmetric(self.pairs.indptr, self.pairs.indices, self.pairs.data, vector, product)
        return product

    def pooled(self, pools: Integers) -> Floats:
        """The dense curvature of parameters that are equal within each pool."""
        assert self.pairs is not None
        size, levels, others = int(pools.max()) + 1, self._levels, pools[self._others]
        lower = _pooled(self.pairs.indptr, self.pairs.indices, self.pairs.data, pools, size)
        whole = lower + lower.T + np.diag(np.bincount(pools[levels], self.border[levels, 0], size))
        whole[others] = [np.bincount(pools, column) for column in self.border.T]
        whole[:, others] = whole[others].T
        return whole


def expected_entries(sample: Block, rows: int) -> int | None:
    """Estimate the size of the sparse Hessian of ``rows`` rows from a sample. Return None if it would be too large.

    The number of pairs is extrapolated from its growth between half the sample and all of it. Real logs grow more
    slowly, and a wrong guess costs only one pass, so the estimate may be a few times the limit.
    """
    taken = np.arange(0, len(sample), 1 + (len(sample) - 1) // _SAMPLE_ROWS)
    matrices = [CellMatrix.of(sample.take(subset).matrix()) for subset in (taken[::2], taken)]
    half, whole = (matrix.pairs(matrix.dense[0], MAX_ENTRIES) for matrix in matrices)
    if half is None or whole is None:
        return None
    pairs = whole.nnz * min(whole.nnz / max(half.nnz, 1), 2) ** np.log2(max(rows / len(taken), 1))
    border = sample.width * len(matrices[0].dense)
    # A large sum with more entries than the log has rows costs more than the passes that it saves.
    worthwhile = pairs / _OVERESTIMATE + border <= np.clip(rows, MAX_ENTRIES / 4, MAX_ENTRIES)
    return min(int(pairs), MAX_ENTRIES) + border if worthwhile else None


@compiled
def _add_symmetric(ends: Integers, others: Integers, values: Floats, vector: Floats, out: Floats) -> None:
    """Add ``(L + L')v``, for the arrays of a CSR matrix ``L``."""
    for term in range(len(ends) - 1):
        total, own = 0.0, vector[term]
        for k in range(np.uint64(ends[term]), np.uint64(ends[term + 1])):
            other = np.uint32(others[k])
            total += values[k] * vector[other]
            out[other] += values[k] * own
        out[term] += total


@compiled
def _pooled(ends: Integers, others: Integers, values: Floats, pools: Integers, size: int) -> Floats:
    lower = np.zeros((size, size))
    for term in range(len(ends) - 1):
        for k in range(ends[term], ends[term + 1]):
            lower[pools[term], pools[others[k]]] += values[k]
    return lower
