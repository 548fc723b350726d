"""Fitting each delay family, and choosing among them."""

from dataclasses import dataclass, replace

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.backends.blocks import Blocks, SerialBlocks
from convprob_spark.estimator.delay.firth import Firth
from convprob_spark.estimator.delay.model import Delay, Family
from convprob_spark.estimator.delay.parametric import Exponential, Weibull
from convprob_spark.estimator.delay.piecewise import Piecewise, parameters
from convprob_spark.estimator.delay.spread import PRIOR_RIDGE, LevelPrior, learn_level_ridges, next_prior
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.solvers.guide import Guide
from convprob_spark.estimator.solvers.newton import TOLERANCE, NoMaximum, Solution, newton
from convprob_spark.estimator.solvers.objective import L2Objective, Layout, log_likelihood
from convprob_spark.estimator.solvers.passes import Search, run, together
from convprob_spark.estimator.solvers.quadratic import Quadratic
from convprob_spark.estimator.solvers.solve import maximise

_SAMPLE_TOLERANCE = 1e-6
"""Tight, since Firth's steps converge only linearly on few converters. A sample that small is cheap to fit."""
_WIDE_SAMPLE_TOLERANCE = 0.01
"""Loose, since a wide model's fit on the sample only chooses the family and the starting point."""


@dataclass(frozen=True)
class DelayFit:
    """A fitted delay, or the start of a fit. A start has no covariance, and its correction is the one to expect."""

    model: Delay
    covariance: tuple[Floats, ...] | None = None
    """A matrix for each band. The bands' estimates are independent."""
    firth_correction: Floats | float = 0.0
    """For the Weibull, the parameters minus their estimates without Firth's penalty."""


@dataclass(frozen=True)
class DelayTask:
    layout: Layout
    l2: float
    pilot: Block
    """A sample of the rows that are fitted, weighted up to their total."""
    tolerance: float = TOLERANCE
    is_large: bool = False
    """Whether ``pilot`` is used to correct Newton's steps: see ``solvers.guide``."""
    priors: tuple[LevelPrior, ...] = ()
    """For each band. Without them, the levels have the ridge ``l2``, as the other terms do."""
    closed: tuple[Quadratic, ...] = ()
    """For each band, the converters that an update does not read."""

    def objective(self, family: Family, band: int = 0) -> L2Objective:
        closed = self.closed[band] if self.closed else None
        if not self.priors:
            return L2Objective(family, self.layout, self.l2, closed=closed)
        prior = self.priors[band]
        layout = self.layout.with_level_ridges(prior.ridges)
        if prior.other_ridges is not None:
            layout = replace(layout, least_ridge=np.maximum(layout.ridge(0, layout.width), prior.other_ridges))
        return L2Objective(family, layout, self.l2, prior_mean=prior.mean, closed=closed)

    @property
    def guiding_sample(self) -> Block | None:
        return self.pilot if self.is_large else None


def choose_delay(
    families: list[Family], sample: Block, total: float, layout: Layout, l2: float, learns_ridges: bool = False
) -> tuple[DelayFit, tuple[LevelPrior, ...]]:
    """Choose the family with the lowest BIC on the sample, and a start for rows whose weight is ``total``.

    The families are compared with one set of coefficients each, so the shape of the delay decides. The second result is
    ``DelayTask.priors``, which are learnt on the sample with ``learns_ridges``.
    """
    sample = layout.coarse_block(sample)
    tolerance = _SAMPLE_TOLERANCE if layout.pools is None else _WIDE_SAMPLE_TOLERANCE
    # A sample may lack a level that the whole has, so it is never fitted without a ridge.
    task, blocks = DelayTask(layout.coarse, l2 or 0.1, sample, tolerance), SerialBlocks([sample])
    if learns_ridges:
        bands = max(len(family.bands) for family in families)
        task = replace(task, priors=(LevelPrior(np.full(len(layout.columns), PRIOR_RIDGE)),) * bands)
    fits, failures = [], []
    for family in families:
        plain = replace(family, splits=()) if isinstance(family, Piecewise) else family
        try:
            fits.append((fit_delay(blocks, DelayFit(Delay(plain, plain.initial(sample))), task), family))
        except NoMaximum as failure:
            failures.append(failure)
    if not fits:
        raise failures[0]
    best, family = min(fits, key=lambda pair: bic(pair[0].model, sample))
    if len(family.bands) > 1:
        best = fit_delay(blocks, DelayFit(in_bands_of(family, best.model)), task)
    best, priors = _with_learnt_priors(blocks, best, task) if task.priors else (best, [])
    start = Delay(family, best.model.theta - best.firth_correction).with_bands(lambda band: layout.refine(band.theta))
    # Firth's penalty removes a bias that falls as 1/n.
    correction = best.firth_correction * sample.weight.sum() / total if layout.pools is None else 0.0
    return DelayFit(start, None, correction), tuple(prior.refined(layout) for prior in priors)


def _with_learnt_priors(blocks: Blocks[Block], fit: DelayFit, task: DelayTask) -> tuple[DelayFit, list[LevelPrior]]:
    """Learn the levels' ridges from ``fit``. Then fit each band in turn, since it gives the next its prior mean."""
    assert fit.covariance is not None
    family, columns = fit.model.family, task.layout.columns
    ridges = learn_level_ridges([band.theta for band in fit.model.bands], fit.covariance, columns)
    priors: list[LevelPrior] = []
    thetas: list[Floats] = []
    for band, own in zip(Delay(family, fit.model.theta - fit.firth_correction).bands, ridges, strict=True):
        priors.append(next_prior(priors[-1], thetas[-1], own, columns, len(band.theta)) if priors else LevelPrior(own))
        if thetas and len(priors) == len(ridges) and fit.covariance is not None:
            priors[-1] = priors[-1].continuing(thetas[-1], fit.covariance[0], task.layout)
        fit = fit_delay(blocks, DelayFit(band, None, fit.firth_correction), replace(task, priors=(priors[-1],)))
        thetas.append(fit.model.theta)
    return DelayFit(Delay(family, np.concatenate(thetas)), None, fit.firth_correction), priors


def in_bands_of(family: Family, other: Delay) -> Delay:
    """Approximate the piecewise delay ``other`` with the pieces and bands of ``family``."""
    parts = []
    for band in family.bands:
        assert isinstance(band, Piecewise)
        middles = np.exp((band.edges[:-1] + band.edges[1:]) / 2)
        sources = [next((old for old in other.bands if t < old.family.horizon), other.bands[-1]) for t in middles]
        alpha = np.array([_log_hazard(old, middle) for old, middle in zip(sources, middles, strict=True)])
        parts.append(parameters(np.append(0.0, sources[len(sources) // 2].coefficients[1:]), alpha))
    return Delay(family, np.concatenate(parts))


def _log_hazard(band: Delay, seconds: Floats) -> float:
    assert isinstance(band.family, Piecewise)
    return float(band.coefficients[0] + np.append(0.0, band.extra)[band.family.piece(seconds)])


def bic(delay: Delay, sample: Block) -> float:
    return float(len(delay.theta) * np.log(max(sample.weight.sum(), 3)) - 2 * delay_log_likelihood(delay, sample))


def delay_log_likelihood(delay: Delay, sample: Block) -> float:
    return sum(log_likelihood(band.family, sample, band.theta) for band in delay.bands)


def fit_delay(blocks: Blocks[Block], start: DelayFit, task: DelayTask) -> DelayFit:
    family, exact = start.model.family, task.layout.pools is None and not task.closed
    if exact and isinstance(family, Exponential):
        search = _fit_exponential(family, start.model.theta, task)
    elif exact and isinstance(family, Weibull):
        search = _fit_weibull(family, start, task)
    else:
        search = _fit_with_ridge(start.model, task)
    return run(blocks, search)[0]


def _fit_with_ridge(start: Delay, task: DelayTask) -> Search[DelayFit]:
    """Fit all the bands in shared passes, without Firth's penalty."""
    solutions = yield from together(*(_fit_band(band, index, task) for index, band in enumerate(start.bands)))
    exact = task.layout.pools is None
    covariance = tuple(solution.last.factor.inverse() for solution in solutions) if exact else None
    return DelayFit(Delay(start.family, np.concatenate([solution.theta for solution in solutions])), covariance)


def _fit_band(band: Delay, index: int, task: DelayTask) -> Search[Solution]:
    family, start = band.family, band.theta
    objective = task.objective(family, index)
    if isinstance(family, Piecewise):
        objective = replace(objective, centred=True, subset=family.informs)
        alpha = start[0] + np.append(0.0, band.extra)  # A piece that the sample left empty has drifted towards -∞.
        start = parameters(np.append(0.0, band.coefficients[1:]), np.maximum(alpha, max(alpha.max(), -2) - 10))
    # With an unpenalised rate the likelihood may be greatest as the rate goes to 0. F has a limit there.
    return maximise(objective, start, may_drift=True, sample=task.guiding_sample)


def _firth(family: Exponential, start: Floats, task: DelayTask) -> Search[tuple[Floats, Firth]]:
    plain = task.objective(family)
    objective = Firth(family, plain.ridge(len(start)), task.pilot, start, task.tolerance, task.is_large)
    # On many rows the curvature of Firth's penalty is negligible, so the guide leaves it out.
    guide = Guide(plain, task.pilot) if task.is_large else None
    solution = yield from newton(objective.evaluate, start, task.tolerance, guide=guide)
    return solution.theta, objective


def _fit_exponential(family: Exponential, start: Floats, task: DelayTask) -> Search[DelayFit]:
    theta, objective = yield from _firth(family, start, task)
    return DelayFit(Delay(family, theta), (objective.inverse,))


def _fit_weibull(family: Weibull, start: DelayFit, task: DelayTask) -> Search[DelayFit]:
    """Fit the shape by maximum likelihood, then the rates by Firth's method with the shape fixed."""
    likelihood = task.objective(family)
    joint = yield from maximise(likelihood, start.model.theta, may_drift=True, sample=task.guiding_sample)
    fixed, rates = family.with_shape(joint.theta[-1]), (joint.theta + start.firth_correction)[:-1]
    # If the rate drifted towards 0, come back to where the oldest click's cdf is about 0.05.
    rates[0] = max(rates[0], -3 - fixed.shape * fixed.log_age(task.pilot.age).max())
    rates, objective = yield from _firth(fixed, rates, task)

    # The rates' covariance is their covariance given the shape, plus what the shape's variance adds.
    along = np.append(-objective.inverse @ objective.shape_cross, 1.0)
    covariance = joint.last.factor.inverse()[-1, -1] * np.outer(along, along)
    covariance[:-1, :-1] += objective.inverse
    theta = np.append(rates, fixed.shape)
    return DelayFit(Delay(family, theta), (covariance,), theta - joint.theta)
