"""Choose the tail of a log that is younger than its window: extrapolated, or from ``--delay-prior``."""

import math

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.durations import describe_duration
from convprob_spark.errors import InputError
from convprob_spark.estimator.delay.fit import DelayFit
from convprob_spark.estimator.delay.piecewise import Piecewise
from convprob_spark.estimator.delay.resolution import known_to
from convprob_spark.estimator.delay.tail import LevelSpreads, Tail, YoungLog, from_prior, power_law, with_tail
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.solvers.guide import weighted_up
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.estimator.steps.warm_start import reencode_delay
from convprob_spark.model.fitted import FittedModel
from convprob_spark.settings import Settings

_SPREAD = 0.5
"""``Tail.spread`` for a log almost as old as its window. Its square is added again for each missing doubling.

It is a judgement: extrapolated tails are often wrong by half, and sometimes by a factor of two or more.
"""
_PRIOR_SPREAD = 0.3
"""``Tail.spread`` for a tail that an earlier log observed. It is a judgement, to allow for delays that have changed."""


def check_prior(prior: FittedModel, settings: Settings) -> None:
    """Refuse a ``--delay-prior`` that this fit could not use, even if the log should turn out not to need it."""
    if settings.estimator != "bias-adjusted" or settings.delay_sample == "open":
        raise InputError(
            "--delay-prior gives a tail to the piecewise delay of the bias-adjusted estimator. "
            "Leave it out, or leave out --estimator and --delay-sample."
        )
    if settings.delay_model not in ("auto", "piecewise"):
        raise InputError(
            f"--delay-prior gives a tail to the piecewise delay, and the {settings.delay_model} one has its own. "
            "Leave out one of --delay-prior and --delay-model."
        )
    if prior.delay is None:
        raise InputError("The model in --delay-prior is naive, so it has no delay. Name a bias-adjusted or dfm model.")
    reach = min(prior.metadata.window, prior.delay.family.horizon)
    if reach < settings.window:
        raise InputError(
            f"The model in --delay-prior knows of delays up to {describe_duration(reach)}, and the window is "
            f"{describe_duration(settings.window)}. Fit that model again with this --window, or use a shorter one."
        )


def is_young(snapshot: Snapshot, window: float) -> bool:
    oldest, most = known_to(np.array([snapshot.oldest_age, window]), snapshot.step)
    return bool(max(oldest, snapshot.floor) < most)


def add_tail(
    fit: DelayFit, beta: Floats, snapshot: Snapshot, prior: FittedModel | None, levels: LevelSpreads
) -> tuple[DelayFit, Tail]:
    """Extend a piecewise delay to the window. ``beta`` is a rough fit of the probabilities under ``fit``."""
    clicks, sample = snapshot.click_sample, weighted_up(snapshot.delay_sample, snapshot.stats.delay_weight)
    age, family = snapshot.oldest_age, fit.model.family
    log = YoungLog(fit.model, beta, clicks.matrix(), clicks.weight, sample.take(sample.converted), age)
    spread = _SPREAD * math.sqrt(1 + math.log2(family.window / max(age, family.floor)))
    if prior is None or prior.delay is None:
        later = power_law(log)
    else:
        later = from_prior(log, reencode_delay(prior.delay, prior.covariates, snapshot.covariates))
        spread = _prior_spread(prior, family.window, spread)
    if isinstance(family, Piecewise):
        return with_tail(fit, log, later, spread, levels), Tail(age, later.share, spread, prior is not None)

    # The other families already reach the window, but may understate the tail, so the nowcast gets the larger share.
    own = 1 - log.weight @ log.converted_by(log.horizon) / log.conversions.sum()
    return fit, Tail(age, max(float(own), later.share), spread)


def tail_spreads(ridges: Floats, covariates: Covariates, prior: FittedModel | None) -> LevelSpreads:
    """The levels' tails differ as much as their effects in the last band, which has these ``ridges``.

    A level whose tail ``prior`` observed is uncertain only as far as its delay may have changed.
    """
    earlier = () if prior is None or prior.log_was_young else prior.covariates.categoricals
    known = {column.name: set(column.levels) for column in earlier}
    groups = [(column, group) for column, group in covariates.level_groups() if group.width]
    levels = []
    for (column, group), ridge in zip(groups, ridges, strict=True):
        spreads = np.full(group.width + 1, ridge**-0.5)
        observed = [index for index, level in enumerate(column.levels) if level in known.get(column.name, ())]
        spreads[observed] = min(spreads[0], _PRIOR_SPREAD)
        levels.append((group.positions, spreads))
    return levels


def _prior_spread(prior: FittedModel, window: float, extrapolated: float) -> float:
    """If the prior model's tail was itself extrapolated, keep the spread of an extrapolation."""
    if (tail := prior.metadata.tail) is not None:
        return tail.spread if tail.start < window else _PRIOR_SPREAD
    return extrapolated if prior.log_was_young else _PRIOR_SPREAD
