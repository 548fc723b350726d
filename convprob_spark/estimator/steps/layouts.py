"""Build the solvers' ``Layout`` from an encoding."""

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.estimator.solvers.objective import Layout
from convprob_spark.estimator.solvers.sparse_curvature import expected_entries

_COARSE_TERMS = 600
"""In a wide model, the number of terms whose Hessian is still dense, as a preconditioner."""


def layout_of(covariates: Covariates, max_exact: int, kinds: tuple[Kind, ...], sample: Block, rows: int) -> Layout:
    """The layout with the ridges that were learnt for these kinds of term.

    A wide one has a sparse Hessian, if ``sample`` suggests that it stays small for a log of ``rows`` rows.
    """
    columns = tuple(group.positions for _, group in covariates.level_groups() if group.width)
    pools = covariates.pools(min(_COARSE_TERMS, max_exact)) if covariates.width > max_exact else None
    entries = None if pools is None else expected_entries(sample, rows)
    return Layout(covariates.width, pools, columns, least_ridge(covariates, kinds), sparse_entries=entries)


def least_ridge(covariates: Covariates, kinds: tuple[Kind, ...]) -> Floats | None:
    if not covariates.ridges:
        return None
    ridge = np.zeros(covariates.width)
    for group in covariates.groups:
        if group.kind in kinds:
            ridge[group.positions] = covariates.ridges.get(group.key, 0.0)
    return ridge
