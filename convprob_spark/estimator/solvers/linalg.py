"""Symmetric systems on the driver."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from convprob_spark.arrays import Floats, Integers


class Cholesky:
    """A Cholesky factorisation. A matrix that is not positive definite gets Levenberg-Marquardt damping."""

    def __init__(self, matrix: Floats) -> None:
        self._factor, failed = lapack.dpotrf(matrix, lower=True)
        self.damped = bool(failed)
        sizes = np.abs(np.diag(matrix))
        damping = 1e-4 * (sizes + 1e-10 * sizes.max() + 1e-100)
        while failed and np.isfinite(damping).all() and damping.max() < 1e290:
            self._factor, failed = lapack.dpotrf(matrix + np.diag(damping), lower=True)
            damping *= 8

    def solve(self, vector: Floats) -> Floats:
        return lapack.dpotrs(self._factor, vector, lower=True)[0]

    def inverse(self) -> Floats:
        lower = lapack.dpotri(self._factor, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def log_determinant(self) -> float:
        return float(2 * np.log(np.diag(self._factor)).sum())


def is_positive_definite(matrix: Floats) -> bool:
    return not lapack.dpotrf(matrix, lower=True)[1]


def times_blocks(matrix: Floats, blocks: Sequence[Floats]) -> Floats:
    """``matrix``, which may be sparse, times the block-diagonal matrix of ``blocks``."""
    ends = np.cumsum([len(block) for block in blocks])
    return np.hstack([matrix[:, end - len(block) : end] @ block for block, end in zip(blocks, ends, strict=True)])


def dependent_terms(gram: Floats) -> Integers:
    """The terms that take part in an exact linear relation, given ``X'X``."""
    norms = np.sqrt(np.diag(gram))
    norms[norms == 0] = 1
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    null_space = vectors[:, values < 1e-11 * len(values)]
    return np.flatnonzero((null_space**2).sum(axis=1) > 1e-9)
