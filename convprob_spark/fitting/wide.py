"""The approximate covariance of a model that is too wide for the exact one."""

from convprob_spark.design.terms import Kind
from convprob_spark.fitting.estimators import Estimates
from convprob_spark.fitting.steps import Steps
from convprob_spark.stats.logistic import Logistic
from convprob_spark.stats.objective import L2Objective
from convprob_spark.stats.passes import run
from convprob_spark.stats.wide_covariance import WideCovariance, wide_covariance

_MAX_RATE = 0.9


def approximate_covariance(steps: Steps, estimates: Estimates) -> WideCovariance:
    """Of the delay's uncertainty, it has only that of a young log's tail, which moves every probability together."""
    snapshot, probability, tail = steps.snapshot, estimates.probability, steps.tail
    likelihood = Logistic(estimates.delay, snapshot.decay, steps.limits)
    objective = L2Objective(likelihood, steps.probability_layout, steps.settings.l2)
    columns = [group.positions for group in snapshot.covariates.groups if group.kind in (Kind.LEVELS, Kind.PAIRS)]
    rate = min(probability.final_sums.predicted / snapshot.stats.clicks, _MAX_RATE)
    common = 0.0 if tail is None else (tail.share * tail.spread / (1 - rate)) ** 2
    search = wide_covariance(objective, probability.beta, columns, snapshot.click_sample, common)
    found: WideCovariance = run(steps.tracker.track(snapshot.clicks, "Finding the standard errors"), search)[0]
    return found
