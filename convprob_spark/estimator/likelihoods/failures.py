"""Explain why a fit has no solution, naming the user's own columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.backends.blocks import Blocks
from convprob_spark.errors import ConvergenceError, InputError, listing
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.estimator.likelihoods.logistic import Logistic
from convprob_spark.estimator.solvers.linalg import dependent_terms
from convprob_spark.estimator.solvers.newton import NoMaximum
from convprob_spark.estimator.solvers.passes import sum_blocks


def check_rank(blocks: Blocks[Block], covariates: Covariates, among: str, flag: str) -> None:
    """Without a ridge, the terms must be linearly independent."""
    dependent = dependent_terms(sum_blocks(blocks, _gram, 8 * covariates.width**2))
    if len(dependent):
        terms = covariates.terms()
        named = listing([terms[j] for j in dependent if j > 0], most=12)
        raise InputError(
            f"Among the {among}, these terms are collinear or absent: {named}. "
            f"Leave out a column, or set {flag} above 0.",
            reason="Some terms are collinear",
        )


def _gram(block: Block, matrix: Matrix) -> Floats:
    return matrix.gram(block.weight)


def check_margins(clicks: Blocks[Block], likelihood: Logistic, covariates: Covariates, l2: float) -> None:
    """The score equations need ``0 < Σy < ΣF``: over all clicks, and without a ridge in each level too."""
    observed, possible = sum_blocks(clicks, likelihood.margins, 16 * covariates.width)
    if observed[0] >= possible[0] * (1 - 1e-12):
        weighted = "" if likelihood.decay is None else " as --half-life weighs them"
        raise ConvergenceError(
            f"The log has {observed[0]:,.0f} conversions{weighted}, but by the delay fit only "
            f"{possible[0]:,.1f} could have arrived even if every click converted, so no probability explains "
            "them. Use a later --as-of, a shorter --window, or another --delay-model, and not --delay-sample open.",
            reason="There are more conversions than the delay fit allows",
        )
    if l2 > 0:
        return

    indicators = covariates.is_kind(Kind.MISSING, Kind.LEVELS)
    seen, most = list(observed[indicators]), list(possible[indicators])
    names = list(compress(covariates.terms(), indicators))
    for column, group in covariates.level_groups():
        if column.width:  # The reference level has what the others leave.
            seen.append(observed[0] - observed[group.positions].sum())
            most.append(possible[0] - possible[group.positions].sum())
            names.append(column.term(column.levels[0]))
    rounding = 1e-12 * possible[0]
    causes = {
        "no conversions": np.less_equal(seen, rounding),
        "as many conversions as could have arrived, or more": np.greater_equal(seen, np.array(most) - rounding),
    }
    problems = [f"{listing(np.array(names)[mask])} with {cause}" for cause, mask in causes.items() if mask.any()]
    if problems:
        raise ConvergenceError(
            f"Separation: at --l2 0 there is no finite estimate for {'; nor for '.join(problems)}. "
            "Set --l2 above 0, or pool small levels with --min-count.",
            reason="Separation",
        )


@contextmanager
def explained(covariates: Covariates, fit: str, remedy: str, sets: int = 1) -> Iterator[None]:
    """Turn a ``NoMaximum`` into an error that names the terms. ``sets`` is how many coefficients each term has."""
    try:
        yield
    except NoMaximum as failure:
        terms = covariates.terms() * sets
        moving = dict.fromkeys(terms[j] if j < len(terms) else "(delay shape)" for j in failure.moving)
        raise ConvergenceError(
            f"The {fit} did not converge: {listing(list(moving))} kept moving. {remedy}",
            reason=f"The {fit} did not converge",
        ) from failure
