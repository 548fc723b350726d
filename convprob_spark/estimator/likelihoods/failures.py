"""Why a fit has no solution, in terms of the user's own columns."""

from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats
from convprob_spark.backends.blocks import Blocks
from convprob_spark.errors import ConvergenceError, InputError, listing
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.estimator.likelihoods.logistic import Logistic, decayed_weight
from convprob_spark.estimator.solvers.linalg import dependent_terms
from convprob_spark.estimator.solvers.newton import NoMaximum
from convprob_spark.estimator.solvers.passes import ask


def check_rank(blocks: Blocks[Block], covariates: Covariates, among: str, flag: str) -> None:
    """Without a ridge, the terms must be linearly independent."""
    dependent = dependent_terms(ask(blocks, _gram, 8 * covariates.width**2))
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


@dataclass(frozen=True)
class _Margins(Additive):
    """For each term, the conversions seen, and the most that the model could explain: ``Σ F``."""

    seen: Floats
    most: Floats


def _margins(likelihood: Logistic, block: Block, matrix: Matrix) -> _Margins:
    weight = decayed_weight(block, likelihood.decay)
    most = matrix.transpose_times(weight * likelihood.maturity(block, matrix))
    return _Margins(matrix.transpose_times(weight * block.converted), most)


def check_margins(clicks: Blocks[Block], likelihood: Logistic, covariates: Covariates, l2: float) -> None:
    """The score equations need ``0 < Σy < ΣF``: over all clicks, and without a ridge in each level too."""
    margins = ask(clicks, partial(_margins, likelihood), 16 * covariates.width)
    if margins.seen[0] >= margins.most[0] * (1 - 1e-12):
        weighted = "" if likelihood.decay is None else " as --half-life weighs them"
        raise ConvergenceError(
            f"The log has {margins.seen[0]:,.0f} conversions{weighted}, but by the delay fit only "
            f"{margins.most[0]:,.1f} could have arrived even if every click converted, so no probability explains "
            "them. Use a later --as-of, a shorter --window, or another --delay-model, and not --delay-sample open.",
            reason="There are more conversions than the delay fit allows",
        )
    if l2 > 0:
        return

    indicators = covariates.is_kind(Kind.MISSING, Kind.LEVELS)
    seen, most = list(margins.seen[indicators]), list(margins.most[indicators])
    names = list(compress(covariates.terms(), indicators))
    for column, group in covariates.level_groups():
        if column.width:  # The reference level has what the others leave.
            seen.append(margins.seen[0] - margins.seen[group.positions].sum())
            most.append(margins.most[0] - margins.most[group.positions].sum())
            names.append(column.term(column.levels[0]))
    rounding = 1e-12 * margins.most[0]
    causes = {
        "no conversions": np.less_equal(seen, rounding),
        "as many conversions as could have arrived, or more": np.greater_equal(seen, np.array(most) - rounding),
    }
    found = [f"{listing(np.array(names)[mask])} with {cause}" for cause, mask in causes.items() if mask.any()]
    if found:
        raise ConvergenceError(
            f"Separation: at --l2 0 there is no finite estimate for {'; nor for '.join(found)}. "
            "Set --l2 above 0, or pool small levels with --min-count.",
            reason="Separation",
        )


def unconverged(failure: NoMaximum, covariates: Covariates, fit: str, remedy: str, sets: int = 1) -> ConvergenceError:
    """``sets`` is how many coefficients each term has."""
    terms = covariates.terms() * sets
    moving = dict.fromkeys(terms[j] if j < len(terms) else "(delay shape)" for j in failure.moving)
    return ConvergenceError(
        f"The {fit} did not converge: {listing(list(moving))} kept moving. {remedy}",
        reason=f"The {fit} did not converge",
    )
