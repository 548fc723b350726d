"""One replicate of the simulation study: fit every estimator at every moment of one simulated log."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats
from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.backends.passes import PassTracker
from convprob_spark.backtest.trials import NAIVE, ORACLE, TRUE, Trial, attempt, settings_of, try_estimator
from convprob_spark.durations import MICROS
from convprob_spark.errors import InputError
from convprob_spark.estimator.delay.fit import DelayFit
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.inference import Estimate
from convprob_spark.estimator.steps.estimators import fit_bias_adjusted
from convprob_spark.estimator.steps.snapshot import Log, Snapshot, take_snapshot
from convprob_spark.estimator.steps.steps import Steps
from convprob_spark.events.blocks.raw import RawBlock
from convprob_spark.model.predict import predict
from convprob_spark.settings import Settings
from convprob_spark.simulate import campaign
from convprob_spark.simulate.campaign import Cell

MEASURES = ("bias", "weighted_bias", "squared_error", "coverage", "coverage_paper", "seconds")


@dataclass(frozen=True)
class Tally(Additive):
    """Sums over the replicates, for one estimator at one moment."""

    fitted: int
    sums: Floats | None
    """The ``MEASURES``, added up over the fits that succeeded."""
    squares: Floats | None
    failures: dict[str, int]


Key = tuple[Cell, str, int]
"""A cell, an estimator's name, and a moment's number."""


def run_replicate(estimators: tuple[str, ...], seed: int, cell: Cell, replicate: int) -> dict[Key, Tally]:
    log, tallies = cell.draw(seed, replicate), {}
    for moment in range(campaign.MOMENTS):
        made = log.click <= campaign.as_of(moment)
        for name, trial, matrix in _try_all(estimators, cell, log.take(made), campaign.as_of(moment)):
            if matrix is None or trial.estimate is None:
                tallies[cell, name, moment] = Tally(0, None, None, {trial.reason: 1})
            else:
                values = _measure(trial, matrix, cell.p[made])
                tallies[cell, name, moment] = Tally(1, values, values**2, {})
    return tallies


def _try_all(
    estimators: tuple[str, ...], cell: Cell, clicks: RawBlock, as_of: int
) -> Iterator[tuple[str, Trial, Matrix | None]]:
    @cache
    def snapshot(when: int, sample: str) -> tuple[Snapshot, Matrix]:
        log = Log(SerialBlocks([clicks]), campaign.COLUMNS, when)
        encoded = take_snapshot(log, Settings(delay_sample=sample), PassTracker(), ExitStack())
        return encoded, encoded.covariates.matrix(clicks.covariates)

    for name in estimators:
        if name == TRUE and not cell.has_true_delay:
            continue
        settings = settings_of(NAIVE if name in (ORACLE, TRUE) else name, Settings())
        try:  # The oracle is fitted a window later, when every label is final.
            encoded, matrix = snapshot(
                as_of + (name == ORACLE) * round(settings.window * MICROS), settings.delay_sample
            )
        except InputError as error:
            yield name, Trial(0.0, reason=error.reason), None
            continue
        if name == TRUE:
            yield name, attempt(partial(_with_true_delay, cell, Steps(encoded, settings, baseline=False))), matrix
        else:
            yield name, try_estimator(encoded, settings), matrix


def _with_true_delay(cell: Cell, steps: Steps) -> Estimate:
    delay = cell.true_delay(steps.snapshot.covariates)
    return fit_bias_adjusted(steps, DelayFit(delay, (np.zeros((len(delay.theta),) * 2),))).probability


def _measure(trial: Trial, matrix: Matrix, p: Floats) -> Floats:
    """Return the ``MEASURES`` of one fit, against the true probabilities ``p``."""
    estimate = trial.estimate
    assert estimate is not None
    ours, papers = (predict(matrix, estimate.beta, v) for v in (estimate.covariance, estimate.inverse_information))
    error = ours["p_conversion"] - p
    covered = (np.mean((each["p_lower"] <= p) & (p <= each["p_upper"])) for each in (ours, papers))
    weighted = np.average(error, weights=1 / np.sqrt(p * (1 - p)))
    return np.array([error.mean(), weighted, np.mean(error**2), *covered, trial.seconds])
