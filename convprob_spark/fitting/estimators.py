"""The three estimators. docs/method.md has their formulae."""

from dataclasses import dataclass

from convprob_spark.arrays import Floats
from convprob_spark.errors import ConvergenceError
from convprob_spark.fitting.steps import Steps
from convprob_spark.stats.delay.fit import DelayFit
from convprob_spark.stats.delay.model import Delay
from convprob_spark.stats.inference import Estimate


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
