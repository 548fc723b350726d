"""The three estimators. docs/method.md has their formulae."""

from dataclasses import dataclass

from convprob_spark.arrays import Floats
from convprob_spark.errors import ConvergenceError
from convprob_spark.estimator.delay.fit import DelayFit
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.estimator.likelihoods.inference import Estimate
from convprob_spark.estimator.likelihoods.logistic import Logistic
from convprob_spark.estimator.likelihoods.wide_covariance import WideCovariance, wide_covariance
from convprob_spark.estimator.solvers.objective import L2Objective
from convprob_spark.estimator.solvers.passes import run
from convprob_spark.estimator.steps.steps import Steps


@dataclass(frozen=True)
class Estimates:
    probability: Estimate
    delay: Delay | None
    naive_coefficients: Floats | None
    """None where ``Steps.baseline`` is off."""


def run_estimator(steps: Steps) -> Estimates:
    estimators = {"bias-adjusted": fit_bias_adjusted, "naive": fit_naive, "dfm": fit_joint}
    return estimators[steps.settings.estimator](steps)


def fit_bias_adjusted(steps: Steps, delay: DelayFit | None = None) -> Estimates:
    """The estimator of Safari, Altman and Loughin. A ``delay`` that is already fitted takes the place of step 2."""
    naive = steps.naive_search()  # Step 1: the logistic regression that takes "not yet" for "never".
    delay = delay or steps.fit_delay()  # Step 2: the delay of the conversions, with Firth's penalty.
    adjusted = steps.probability_search(delay)  # Step 3: the regression in which each click counts by its maturity.

    # Steps 1 and 3 are independent, so they share their passes over the clicks.
    probability, naive_coefficients = steps.run_searches(delay.model, adjusted, naive)
    return Estimates(probability, delay.model, naive_coefficients)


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
    return Estimates(probability, joint_delay, start.naive_coefficients)


_MAX_RATE = 0.9


def approximate_covariance(steps: Steps, estimates: Estimates) -> WideCovariance:
    """The covariance of a wide model. Of the delay's uncertainty it includes only the tail's, in the intercept."""
    snapshot, probability, tail = steps.snapshot, estimates.probability, steps.tail
    likelihood = Logistic(estimates.delay, snapshot.decay, steps.limits)
    objective = L2Objective(likelihood, steps.probability_layout, steps.settings.l2)
    columns = [group.positions for group in snapshot.covariates.groups if group.kind in (Kind.LEVELS, Kind.PAIRS)]
    rate = min(probability.final_sums.predicted / snapshot.stats.clicks, _MAX_RATE)
    common = 0.0 if tail is None else (tail.share * tail.spread / (1 - rate)) ** 2
    search = wide_covariance(objective, probability.beta, columns, snapshot.click_sample, common)
    covariance: WideCovariance = run(steps.tracker.track(snapshot.clicks, "Finding the standard errors"), search)[0]
    return covariance
