"""From a row's log-likelihood to the penalised objective of all the data.

Every likelihood here depends on a row through one linear predictor ``η = x'β``, and on a few *extra*
parameters (a shape, or pieces). The parameter vector ``theta`` is ``β`` followed by the extras.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Protocol

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.cells import CellMatrix
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.solvers.linalg import Cholesky
from convprob_spark.estimator.solvers.passes import Request, Search
from convprob_spark.estimator.solvers.quadratic import Quadratic
from convprob_spark.estimator.solvers.sparse_curvature import SparseCurvature


@dataclass(frozen=True)
class ExtraRows:
    """Derivatives in the extra parameters, each ``(extras, rows)``. Mixed derivatives of two extras are always 0."""

    score: Floats
    curvature: Floats
    cross: Floats
    """Minus the mixed second derivative with ``η``. ``curvature`` is negated too."""


@dataclass(frozen=True)
class Rows:
    """Each row's log-likelihood, its derivative in ``η``, and minus its second derivative."""

    value: Floats
    score: Floats
    curvature: Floats
    extra: ExtraRows | None = None


class Likelihood(Protocol):
    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows: ...


def log_likelihood(likelihood: Likelihood, block: Block, theta: Floats) -> float:
    return float(block.weight @ likelihood.rows(block, block.matrix(), theta).value)


@dataclass(frozen=True)
class Sums(Additive):
    value: float
    gradient: Floats
    curvature: Floats | None = None
    """Minus the Hessian; in a wide model, that of the pooled terms."""
    diagonal: Floats | None = None
    """In a wide model, the curvature of each level by itself."""
    sparse: SparseCurvature | None = None
    """In a sparse layout, the whole curvature, in place of ``curvature`` and ``diagonal``."""


def total(rows: Rows, weight: Floats, matrix: Matrix, hessian_terms: Matrix | None) -> Sums:
    """Sum the rows with their weights. If ``hessian_terms`` is given, include the curvature in those terms."""
    value, extra = float(weight @ rows.value), rows.extra
    gradient = matrix.transpose_times(weight * rows.score)
    if extra is not None:
        gradient = np.concatenate([gradient, extra.score @ weight])
    if hessian_terms is None:
        return Sums(value, gradient)
    curvature = hessian_terms.gram(weight * rows.curvature)
    if extra is not None:
        cross = hessian_terms.transpose_times(weight, extra.cross)
        curvature = np.block([[curvature, cross], [cross.T, np.diag(extra.curvature @ weight)]])
    diagonal = None if hessian_terms is matrix else matrix.transpose_times(weight * np.abs(rows.curvature))
    return Sums(value, gradient, curvature, diagonal)


def _sparse_total(rows: Rows, weight: Floats, matrix: CellMatrix) -> Sums:
    sparse = SparseCurvature.of(matrix, weight * rows.curvature)
    if (extra := rows.extra) is not None:
        sparse = sparse.with_extras(matrix.transpose_times(weight, extra.cross), extra.curvature @ weight)
    return replace(total(rows, weight, matrix, None), sparse=sparse)


def _block_sums(
    likelihood: Likelihood,
    subset: Callable[[Block], Mask] | None,
    theta: Floats,
    curvature: bool,
    pools: Integers | None,
    sparse: bool,
    block: Block,
    matrix: Matrix,
) -> Sums:
    if subset is not None and len(rows := np.flatnonzero(subset(block))) < len(block):
        block, matrix = block.take(rows), matrix.take(rows)
    if sparse:
        matrix = CellMatrix.of(matrix)
        return _sparse_total(likelihood.rows(block, matrix, theta), block.weight, matrix)
    hessian_terms = None if not curvature else matrix if pools is None else matrix.pooled(pools)
    return total(likelihood.rows(block, matrix, theta), block.weight, matrix, hessian_terms)


@dataclass(frozen=True)
class Ridge:
    """The penalty ``½ θ'Λθ``, which pulls each parameter towards 0, or a centred column's levels towards their mean.

    The mean counts the column's reference level, whose effect is 0. So the penalty on a centred column is the same
    whichever level is the reference.
    """

    diagonal: Floats
    centred: tuple[slice, ...] = ()

    def times(self, theta: Floats) -> Floats:
        """``Λθ``."""
        distance = theta.copy()
        for levels in self.centred:
            distance[levels] -= theta[levels].sum() / (len(theta[levels]) + 1)
        return self.diagonal * distance

    def matrix(self, pools: Integers | None = None) -> Floats:
        """``Λ``, or with ``pools`` that of parameters which are equal within each pool."""
        pools = np.arange(len(self.diagonal)) if pools is None else pools
        matrix = np.diag(np.bincount(pools, self.diagonal))
        for levels in self.centred:
            own, sizes = np.unique(pools[levels], return_counts=True)
            matrix[np.ix_(own, own)] -= self.diagonal[levels.start] / (sizes.sum() + 1) * np.outer(sizes, sizes)
        return matrix


@dataclass(frozen=True)
class SparseHessian:
    """Minus the Hessian of a penalised objective."""

    likelihood: SparseCurvature
    ridge: Ridge

    def times(self, vector: Floats) -> Floats:
        return self.likelihood.times(vector) + self.ridge.times(vector)


@dataclass(frozen=True)
class Point:
    """The penalised objective at ``theta``."""

    theta: Floats
    value: float
    gradient: Floats
    curvature: Floats | None
    diagonal: Floats | None = None
    hessian: SparseHessian | None = None

    @property
    def finite(self) -> bool:
        parts = (self.value, self.gradient, self.curvature)
        return all(part is None or np.isfinite(part).all() for part in parts)

    @cached_property
    def factor(self) -> Cholesky:
        assert self.curvature is not None
        return Cholesky(self.curvature)

    @cached_property
    def inverse(self) -> Floats:
        return self.factor.inverse()


Evaluate = Callable[[Floats], Search[Point]]


@dataclass(frozen=True)
class Layout:
    """The structure of the terms that a solver needs: their number, pools and ridges."""

    width: int
    pools: Integers | None = None
    """Only for a model too wide for its Hessian: the pooled term that stands in for each term."""
    columns: tuple[slice, ...] = ()
    """The terms of each categorical column that has any."""
    least_ridge: Floats | None = None
    """A lower bound on each term's ridge, learnt from the log."""
    centred: bool = False
    """As ``L2Objective.centred``, for every objective on these terms."""
    sparse_entries: int | None = None
    """The expected entries of a wide model's sparse Hessian. None if the Hessian is not summed as a sparse matrix."""
    level_ridges: Floats | None = None
    """The ridge of each of ``columns``, in place of an objective's strength."""

    def with_level_ridges(self, ridges: Floats) -> "Layout":
        """Return a copy that pulls each column's levels towards their mean by these ridges."""
        return replace(self, level_ridges=ridges, centred=True)

    @property
    def sparse(self) -> bool:
        return self.sparse_entries is not None

    @cached_property
    def coarse(self) -> "Layout":
        if (pools := self.pools) is None:
            return self
        columns = tuple(slice(int(pools[terms.start]), int(pools[terms.stop - 1]) + 1) for terms in self.columns)
        least = None if self.least_ridge is None else np.bincount(pools, self.least_ridge) / np.bincount(pools)
        return Layout(int(pools.max()) + 1, None, columns, least, self.centred, level_ridges=self.level_ridges)

    def coarse_block(self, block: Block) -> Block:
        return block if self.pools is None else block.pooled(self.pools)

    def all_pools(self, size: int) -> Integers:
        """``pools`` for a whole ``theta`` of ``size``: each extra parameter stands alone."""
        assert self.pools is not None
        return np.concatenate([self.pools, self.coarse.width + np.arange(size - self.width)]).astype(np.int64)

    def refine(self, theta: Floats) -> Floats:
        """Expand parameters of the pooled terms to all terms, by giving each term its pool's value."""
        return theta if self.pools is None else theta[self.all_pools(len(theta) - self.coarse.width + self.width)]

    def coarsen(self, theta: Floats) -> Floats:
        """Average the parameters within each pool."""
        pools = self.all_pools(len(theta))
        return np.bincount(pools, theta) / np.bincount(pools)

    def ridge(self, strength: float, size: int) -> Floats:
        """The diagonal of ``Λ``: nothing on the intercept or on the extras."""
        ridge = np.zeros(size)
        ridge[1 : self.width] = strength if self.least_ridge is None else np.maximum(strength, self.least_ridge[1:])
        if self.level_ridges is not None:
            for levels, own in zip(self.columns, self.level_ridges, strict=True):
                ridge[levels] = own
        return ridge


class Objective(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def layout(self) -> Layout: ...

    def evaluate(self, theta: Floats, curvature: bool = True) -> Search[Point]: ...


@dataclass(frozen=True)
class L2Objective:
    """The objective ``loglik - ½ θ'Λθ``."""

    likelihood: Likelihood
    layout: Layout
    strength: float
    centred: bool = False
    """Whether levels are pulled towards their column's mean, and not towards its reference."""
    subset: Callable[[Block], Mask] | None = None
    """Selects the rows that contribute. None for all of them."""
    prior_mean: Floats | None = None
    """What the ridge pulls the parameters towards, if not 0."""
    closed: Quadratic | None = None
    """The rows that an update does not read."""

    def evaluate(self, theta: Floats, curvature: bool = True) -> Search[Point]:
        layout = self.layout
        sparse = curvature and layout.sparse
        pools = layout.pools if curvature and not sparse else None
        nbytes = 16 * len(theta) + curvature * (12 * (layout.sparse_entries or 0) or 8 * layout.coarse.width**2)
        function = partial(_block_sums, self.likelihood, self.subset, theta, curvature, pools, sparse)
        sums: Sums = yield Request(function, nbytes)
        if sums.sparse is not None and sums.sparse.pairs is None:
            return (yield from replace(self, layout=replace(layout, sparse_entries=None)).evaluate(theta))
        return self.point(sums, theta)

    def point(self, sums: Sums, theta: Floats) -> Point:
        if self.closed is not None:
            sums += Sums(*self.closed.at(theta), None if sums.curvature is None else self.closed.curvature)
        return penalised(sums, theta, self.ridge(len(theta)), self.layout, self.prior_mean)

    def ridge(self, size: int) -> Ridge:
        layout = self.layout
        return Ridge(layout.ridge(self.strength, size), layout.columns if self.centred or layout.centred else ())


def penalised(sums: Sums, theta: Floats, ridge: Ridge, layout: Layout, prior_mean: Floats | None = None) -> Point:
    distance = theta if prior_mean is None else theta - prior_mean
    pull = ridge.times(distance)
    value, gradient = sums.value - pull @ distance / 2, sums.gradient - pull
    if (sparse := sums.sparse) is not None:
        pools = layout.all_pools(len(theta))
        diagonal = np.abs(sparse.border[: layout.width, 0]) + ridge.diagonal[: layout.width]
        curvature = sparse.pooled(pools) + ridge.matrix(pools)
        return Point(theta, value, gradient, curvature, diagonal, SparseHessian(sparse, ridge))
    if sums.curvature is None:
        return Point(theta, value, gradient, None)
    if sums.diagonal is None:
        return Point(theta, value, gradient, sums.curvature + ridge.matrix())
    diagonal = sums.diagonal + ridge.diagonal[: layout.width]
    return Point(theta, value, gradient, sums.curvature + ridge.matrix(layout.all_pools(len(theta))), diagonal)
