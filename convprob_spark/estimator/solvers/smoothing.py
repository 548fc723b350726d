"""Estimate the ridges of a model's terms, and the evidence for candidate terms.

A ridge ``λ`` on a group of terms is a normal prior on their effects, with the variance ``1/λ``. Both tasks use
Laplace's approximation to the marginal likelihood.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.solvers.objective import L2Objective, Point, Sums, penalised
from convprob_spark.estimator.solvers.passes import Search
from convprob_spark.estimator.solvers.solve import maximise
from convprob_spark.estimator.solvers.wide import newton_step

_MAX_ROUNDS = 12
_SETTLED = 0.15
"""The rounds end when no ``log λ`` changes by more than this, which barely affects a fit."""
_TOLERANCE = 0.01
_SPARSE_TOLERANCE = 0.3
"""An exact Newton step this long leaves an error of a few hundredths, which the next round corrects."""
_QUADRATIC_REACH = 0.7
"""The likelihood is treated as quadratic until a coefficient moves this far from the last sparse Hessian."""
_PRIOR_EFFECT = 0.1
"""A pseudo-observation of an effect in each group. It bounds the ridge, so that no interval collapses."""
_RIDGES = 2.0 ** np.arange(13)


def learn_ridges(objective: L2Objective, start: Floats, groups: Sequence[slice]) -> Search[tuple[Floats, Floats]]:
    """Return the coefficients and each term's ridge. Those of ``groups`` are learnt, and are at least ``strength``.

    Fellner and Schall's update for a group of ``k`` terms is ``λ ← (k - tr(H⁻¹Λ) + 1) / (β'Λβ / λ + 0.1²)``.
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
    """Replace the point's ridge with the objective's, without a pass over the rows."""
    assert point.hessian is not None
    theta, pull = point.theta, point.hessian.ridge.times(point.theta)
    sums = Sums(point.value + pull @ theta / 2, point.gradient + pull, sparse=point.hessian.likelihood)
    return penalised(sums, theta, objective.ridge(len(theta)), objective.layout)


def _shrinkage(objective: L2Objective, point: Point) -> Floats:
    """The diagonal of ``H⁻¹Λ``: how far each term is shrunk. Terms inside a pool are treated as independent."""
    pools, ridge = objective.layout.pools, objective.ridge(len(point.theta))
    exact = np.einsum("ij,ij->i", point.inverse, ridge.matrix(pools))
    if pools is None:
        return exact
    assert point.diagonal is not None
    return np.where(np.bincount(pools)[pools] == 1, exact[pools], ridge.diagonal / point.diagonal)


def log_bayes_factors(score: Floats, information: Floats, ridges: Floats) -> Floats:
    """``½ Σ [g² / (h + λ) - log(1 + h/λ)]`` of uncorrelated terms, for each ``λ`` in ``ridges``."""
    ridges = ridges[:, None]
    return np.asarray((score**2 / (information + ridges) - np.log1p(information / ridges)).sum(axis=1) / 2)


def evidence(score: Floats, information: Floats) -> tuple[float, float]:
    """The log Bayes factor of uncorrelated terms at the best ``λ``, and ``λ``."""
    factors = log_bayes_factors(score, information, _RIDGES)
    return float(factors.max()), float(_RIDGES[factors.argmax()])
