"""How strong a ridge should be: learnt for terms that are in a model, and judged for terms that might join it.

A ridge ``λ`` on a group of terms is a normal prior on their effects, with the variance ``1/λ``. Both functions maximise
Laplace's approximation to the marginal likelihood.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.solvers.newton_cg import newton_step
from convprob_spark.estimator.solvers.objective import L2Objective, Point, Sums, penalised
from convprob_spark.estimator.solvers.passes import Search
from convprob_spark.estimator.solvers.solve import maximise

_MAX_ROUNDS = 12
_SETTLED = 0.15
"""The change in every ``log λ`` at which the rounds end. A fit barely tells such ridges apart."""
_TOLERANCE = 0.01
_SPARSE_TOLERANCE = 0.3
"""An exact Newton step this long leaves an error of a few hundredths, which the next round corrects."""
_QUADRATIC_REACH = 0.7
"""Until a coefficient has moved this far from a sparse Hessian, the rounds take the likelihood as quadratic."""
_PRIOR_EFFECT = 0.1
"""Each group counts one more effect of this size, so that no ridge grows without end and closes its intervals."""
_RIDGES = 2.0 ** np.arange(13)


def learn_ridges(objective: L2Objective, start: Floats, groups: Sequence[slice]) -> Search[tuple[Floats, Floats]]:
    """The coefficients, and each term's ridge. Those of ``groups`` are learnt, and are never below ``strength``.

    Fellner and Schall's update sets a group's ``λ`` to its effective number of terms over its sum of squares.
    """
    theta, ridge = start, objective.layout.ridge(objective.strength, len(start))
    point: Point | None = None
    tolerance = _SPARSE_TOLERANCE if objective.layout.sparse else _TOLERANCE
    for _ in range(_MAX_ROUNDS):
        objective = replace(objective, layout=replace(objective.layout, least_ridge=ridge))
        if point is not None and point.hessian is not None and np.abs(theta - point.theta).max() < _QUADRATIC_REACH:
            point = _with_ridge(point, objective)
            assert point.hessian is not None
            gradient = point.gradient - point.hessian.times(theta - point.theta)
            theta = theta + newton_step(objective.layout, point, gradient, tolerance)
        else:
            solution = yield from maximise(objective, theta, tolerance=tolerance)
            theta, point = solution.theta, solution.last
            if point.curvature is None:
                point = yield from objective.evaluate(theta)
        penalties, shrunk = theta * objective.ridge(len(theta)).times(theta), _shrinkage(objective, point)
        before, ridge = ridge, ridge.copy()
        for terms in groups:
            effective = max(terms.stop - terms.start - shrunk[terms].sum(), 0)
            squares = penalties[terms].sum() / before[terms.start]
            ridge[terms] = max((effective + 1) / (squares + _PRIOR_EFFECT**2), objective.strength)
        if np.abs(np.log(ridge[1:] / before[1:])).max(initial=0) < _SETTLED:
            break
    return theta, ridge


def _with_ridge(point: Point, objective: L2Objective) -> Point:
    """The point under the objective's ridge, in place of its own. That needs no look at the rows."""
    assert point.hessian is not None
    theta, pull = point.theta, point.hessian.ridge.times(point.theta)
    sums = Sums(point.value + pull @ theta / 2, point.gradient + pull, sparse=point.hessian.likelihood)
    return penalised(sums, theta, objective.ridge(len(theta)), objective.layout)


def _shrinkage(objective: L2Objective, point: Point) -> Floats:
    """The diagonal of ``H⁻¹Λ``: the share of each term that the ridge decides.

    In a wide model, a term inside a pool is taken as independent of the others.
    """
    pools, ridge = objective.layout.pools, objective.ridge(len(point.theta))
    exact = np.einsum("ij,ij->i", point.inverse, ridge.matrix(pools))
    if pools is None:
        return exact
    assert point.diagonal is not None
    return np.where(np.bincount(pools)[pools] == 1, exact[pools], ridge.diagonal / point.diagonal)


def evidence(score: Floats, information: Floats) -> tuple[float, float]:
    """The log Bayes factor for adding some uncorrelated terms to a model, and the ridge at which it is greatest."""
    ridges = _RIDGES[:, None]
    factors = (score**2 / (information + ridges) - np.log1p(information / ridges)).sum(axis=1) / 2
    return float(factors.max()), float(_RIDGES[factors.argmax()])
