"""The three estimators. docs/method.md has their formulae."""

from dataclasses import dataclass, replace

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.errors import ConvergenceError
from convprob_spark.estimator.delay.fit import DelayFit
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.delay.parametric import Weibull
from convprob_spark.estimator.delay.piecewise import Piecewise
from convprob_spark.estimator.delay.spread import SHARED_ERROR
from convprob_spark.estimator.delay.tail import level_covariance
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.estimator.likelihoods.inference import Estimate, final_pass
from convprob_spark.estimator.likelihoods.logistic import Logistic
from convprob_spark.estimator.likelihoods.wide_covariance import WideCovariance, variance_from_delays, wide_covariance
from convprob_spark.estimator.solvers.objective import L2Objective
from convprob_spark.estimator.solvers.passes import run
from convprob_spark.estimator.steps.steps import Steps
from convprob_spark.settings import ALL

_CUSTOMERS = 0.8
"""With ``--orders all``, a log may be a table of customers if this share of its clicks have converted."""
_CERTAIN = 20.0
"""Log-odds that stand for a probability of 1."""


@dataclass(frozen=True)
class Estimates:
    probability: Estimate
    delay: Delay | None
    naive_coefficients: Floats | None
    """None where ``Steps.baseline`` is off."""


def run_estimator(steps: Steps) -> Estimates:
    estimators = {"bias-adjusted": fit_bias_adjusted, "naive": fit_naive, "dfm": fit_joint}
    clicks, conversions = steps.snapshot.stats.clicks, steps.snapshot.stats.conversions
    if not steps.snapshot.stats.unconverted_rows:
        return fit_customers(steps)
    try:
        return estimators[steps.settings.estimator](steps)
    except ConvergenceError:
        # The newest customers may still be waiting for their first order. No probability below 1 then explains the log.
        if steps.settings.orders == ALL and conversions > _CUSTOMERS * clicks:
            return fit_customers(steps)
        raise


def fit_customers(steps: Steps) -> Estimates:
    """A table of customers, in which everyone converts. There is no probability to estimate, and it is fixed at 1."""
    delay = None if steps.settings.estimator == "naive" else steps.fit_delay()
    width, (least, most) = steps.layout.width, steps.limits
    beta = np.where(np.arange(width) == 0, np.clip(_CERTAIN, least, most), 0.0)
    likelihood = Logistic(delay.model if delay else None, steps.snapshot.decay, steps.limits)
    (sums,) = run(steps.tracker.track(steps.snapshot.clicks, "Adding up"), final_pass(beta, likelihood, steps.periods))
    covariance = np.zeros((width, width)) if steps.layout.pools is None else None
    probability = Estimate(beta, covariance, covariance, sums)
    if delay is not None and delay.covariance is not None:
        cross = np.zeros((width, len(delay.model.theta)))
        probability = replace(probability, delay_covariance=delay.covariance, cross_covariance=cross)
    return Estimates(probability, delay.model if delay else None, beta)


def fit_bias_adjusted(steps: Steps, delay: DelayFit | None = None) -> Estimates:
    """The estimator of Safari, Altman and Loughin. A ``delay`` that is already fitted takes the place of step 2."""
    naive = steps.naive_search()  # Step 1: the logistic regression that takes "not yet" for "never".
    delay = delay or steps.fit_delay()  # Step 2: the delay of the conversions, with Firth's penalty.
    adjusted = steps.probability_search(delay)  # Step 3: the regression in which each click counts by its maturity.

    # Steps 1 and 3 are independent, so they share their passes over the clicks.
    probability, naive_coefficients = steps.run_searches(delay.model, adjusted, naive)
    return Estimates(_with_level_tails(steps, probability, delay.model), delay.model, naive_coefficients)


def fit_naive(steps: Steps) -> Estimates:
    (probability,) = steps.run_searches(None, steps.probability_search(None))
    return Estimates(probability, None, probability.beta)


def fit_joint(steps: Steps) -> Estimates:
    """Chapelle's delayed feedback model. It starts at the adjusted fit, or at the naive one if that fails."""
    delay = steps.fit_delay()
    try:
        start = fit_bias_adjusted(steps, delay)
    except ConvergenceError:
        start = fit_naive(steps)
    probability, joint_delay = steps.maximise_joint(start.probability.beta, delay.model)
    return Estimates(_with_level_tails(steps, probability, joint_delay), joint_delay, start.naive_coefficients)


_MAX_RATE = 0.9


def _tail_slope(steps: Steps, probability: Estimate) -> float:
    """The derivative of the log-odds in the logarithm of the tail's size. It is 0 without a tail."""
    rate = min(probability.final_sums.predicted / steps.snapshot.stats.clicks, _MAX_RATE)
    return 0.0 if steps.tail is None else steps.tail.share / (1 - rate)


def _with_level_tails(steps: Steps, probability: Estimate, delay: Delay) -> Estimate:
    """Allow each level a tail of its own, if the family has no band for it. Its form is only assumed out there."""
    if steps.tail is None or probability.covariance is None or isinstance(delay.family, Piecewise):
        return probability
    sample = steps.snapshot.click_sample
    tails = level_covariance(steps.tail_spreads, sample.matrix(), sample.weight)
    if isinstance(delay.family, Weibull):  # On few conversions it also stands in for a spike with a tail.
        tails *= SHARED_ERROR
    return replace(probability, covariance=probability.covariance + _tail_slope(steps, probability) ** 2 * tails)


def approximate_covariance(steps: Steps, estimates: Estimates) -> WideCovariance:
    """The covariance of a wide model. Of the delay's uncertainty it includes only the tail's, and each level's own."""
    snapshot, probability, tail = steps.snapshot, estimates.probability, steps.tail
    likelihood = Logistic(estimates.delay, snapshot.decay, steps.limits)
    objective = L2Objective(likelihood, steps.probability_layout, steps.settings.l2)
    columns = [group.positions for group in snapshot.covariates.groups if group.kind in (Kind.LEVELS, Kind.PAIRS)]
    common = 0.0 if tail is None else (_tail_slope(steps, probability) * tail.spread) ** 2
    search = wide_covariance(objective, probability.beta, columns, snapshot.click_sample, common)
    clicks = steps.tracker.track(snapshot.clicks, "Finding the standard errors")
    covariance: WideCovariance
    if not steps.level_priors:
        (covariance,) = run(clicks, search)
        return covariance
    terms = replace(steps.layout, least_ridge=None)
    ridges = np.array([terms.with_level_ridges(prior.ridges).ridge(0, terms.width) for prior in steps.level_priors])
    covariance, added = run(clicks, search, variance_from_delays(objective, probability.beta, ridges))
    for levels, spreads in steps.tail_spreads:
        added[levels] += (_tail_slope(steps, probability) * spreads[1:]) ** 2
    return replace(covariance, own=covariance.own + added, variances=covariance.variances + added)
