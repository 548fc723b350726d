"""One replicate of the simulation study, on the in-process engine. No Spark."""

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
    """Over the replicates of one estimator at one moment."""

    fitted: int
    sums: Floats | None
    """Of the ``MEASURES`` of those that were fitted."""
    squares: Floats | None
    failures: dict[str, int]


Key = tuple[Cell, str, int]
"""With an estimator and a moment."""


def run_replicate(estimators: tuple[str, ...], seed: int, cell: Cell, replicate: int) -> dict[Key, Tally]:
    log, tallies = cell.draw(seed, replicate), {}
    for moment in range(campaign.MOMENTS):
        made = log.click <= campaign.as_of(moment)
        for name, trial, matrix in _try_all(estimators, cell, log.take(made), campaign.as_of(moment)):
            if matrix is None or trial.estimate is None:
                tallies[cell, name, moment] = Tally(0, None, None, {trial.reason: 1})
            else:
                found = _measure(trial, matrix, cell.p[made])
                tallies[cell, name, moment] = Tally(1, found, found**2, {})
    return tallies


def _try_all(
    estimators: tuple[str, ...], cell: Cell, clicks: RawBlock, as_of: int
) -> Iterator[tuple[str, Trial, Matrix | None]]:
    @cache
    def snapshot(when: int, sample: str) -> tuple[Snapshot, Matrix]:
        log = Log(SerialBlocks([clicks]), campaign.COLUMNS, when)
        taken = take_snapshot(log, Settings(delay_sample=sample), PassTracker(), ExitStack())
        return taken, taken.covariates.matrix(clicks.covariates)

    for name in estimators:
        if name == TRUE and not cell.has_true_delay:
            continue
        settings = settings_of(NAIVE if name in (ORACLE, TRUE) else name, Settings())
        try:  # The oracle looks from when every window has closed.
            taken, matrix = snapshot(as_of + (name == ORACLE) * round(settings.window * MICROS), settings.delay_sample)
        except InputError as error:
            yield name, Trial(0.0, reason=error.reason), None
            continue
        if name == TRUE:
            yield name, attempt(partial(_with_true_delay, cell, Steps(taken, settings, baseline=False))), matrix
        else:
            yield name, try_estimator(taken, settings), matrix


def _with_true_delay(cell: Cell, steps: Steps) -> Estimate:
    delay = cell.true_delay(steps.snapshot.covariates)
    return fit_bias_adjusted(steps, DelayFit(delay, (np.zeros((len(delay.theta),) * 2),))).probability


def _measure(trial: Trial, matrix: Matrix, p: Floats) -> Floats:
    estimate = trial.estimate
    assert estimate is not None
    ours, papers = (predict(matrix, estimate.beta, v) for v in (estimate.covariance, estimate.inverse_information))
    error = ours["p_conversion"] - p
    covered = (np.mean((found["p_lower"] <= p) & (p <= found["p_upper"])) for found in (ours, papers))
    weighted = np.average(error, weights=1 / np.sqrt(p * (1 - p)))
    return np.array([error.mean(), weighted, np.mean(error**2), *covered, trial.seconds])
