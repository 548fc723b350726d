"""The paper's simulation studies. Each replicate is a task of its own."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

from convprob_spark.arrays import Floats
from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.backends.interface import Backend
from convprob_spark.backends.passes import PassTracker
from convprob_spark.backtest.trials import NAIVE, ORACLE, PRACTICAL, TRUE, Trial, attempt, settings_of, try_estimator
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError, check_choice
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

ESTIMATORS = (ORACLE, TRUE, *PRACTICAL)
_TASKS_PER_CORE = 10
"""The size of a job. Progress is shown between jobs."""
MEASURES = ("bias", "weighted_bias", "squared_error", "coverage", "coverage_paper", "seconds")


@dataclass(frozen=True)
class Study:
    cells: tuple[Cell, ...]
    estimators: tuple[str, ...] = ESTIMATORS
    replicates: int = 100
    seed: int = 0

    def __post_init__(self) -> None:
        for name in self.estimators:
            check_choice("--estimators", name, ESTIMATORS)
        if self.replicates < 1 or self.seed < 0:
            raise InputError(
                f"--replicates is {self.replicates} and --seed is {self.seed}. Give at least 1 replicate, and a "
                "seed of 0 or more."
            )
        if self.estimators == (TRUE,) and not all(cell.has_true_delay for cell in self.cells):
            raise InputError(f"{TRUE} is for exponential and Weibull delays. Add another of --estimators.")


@dataclass(frozen=True)
class StudyResults:
    study: Study
    table: pd.DataFrame
    """A row for each cell, estimator and moment."""
    failures: dict[tuple[str, str], int]
    """The number of failed fits, by estimator and reason."""


def run_study(backend: Backend, study: Study, progress: Callable[[str], None]) -> StudyResults:
    tasks = [(cell, replicate) for replicate in range(study.replicates) for cell in study.cells]
    size = _TASKS_PER_CORE * backend.cores
    fits: list[pd.DataFrame] = []
    for start in range(0, len(tasks), size):
        progress(f"{start:,} of {len(tasks):,} replicates done")
        fits += backend.spread(tasks[start : start + size]).sum(partial(_run_task, study))
    return tabulate(study, fits)


def _run_task(study: Study, task: tuple[Cell, int]) -> list[pd.DataFrame]:
    return [run_replicate(study.estimators, study.seed, *task)]


def tabulate(study: Study, replicates: list[pd.DataFrame]) -> StudyResults:
    """Average the replicates' fits that succeeded. A figure is NaN where those are too few."""
    fits, cell = pd.concat(replicates, ignore_index=True), ["delays", "probability", "mean_delay"]
    fits = fits.assign(place=fits.estimator.map(ESTIMATORS.index)).sort_values([*cell, "place", "day", "replicate"])
    table = fits.groupby([*cell, "estimator", "day"], sort=False).agg(
        bias=("bias", "mean"),
        bias_se=("bias", "sem"),
        weighted_bias=("weighted_bias", "mean"),
        rmse=("squared_error", lambda squares: squares.mean() ** 0.5),
        coverage=("coverage", "mean"),
        coverage_se=("coverage", "sem"),
        coverage_paper=("coverage_paper", "mean"),
        seconds=("seconds", "mean"),
        seconds_sd=("seconds", "std"),
        replicates=("failed", "size"),
        failed_share=("failed", "mean"),
    )
    failures = fits[fits.failed].groupby(["estimator", "reason"]).size().to_dict()
    return StudyResults(study, table.reset_index(), failures)


def run_replicate(estimators: tuple[str, ...], seed: int, cell: Cell, replicate: int) -> pd.DataFrame:
    """Return a row for each moment and estimator. A fit that failed has a ``reason``, and NaN for its ``MEASURES``."""
    log, rows = cell.draw(seed, replicate), []
    for as_of in map(campaign.as_of, range(campaign.MOMENTS)):
        made = log.click <= as_of
        for name, trial, matrix in _try_all(estimators, cell, log.take(made), as_of):
            measures = _measure(trial, matrix, cell.p[made])
            rows.append((name, as_of / MICROS / DAY, trial.estimate is None, trial.reason, *measures))
    fits = pd.DataFrame(rows, columns=["estimator", "day", "failed", "reason", *MEASURES])
    return fits.assign(replicate=replicate, **asdict(cell))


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


def _measure(trial: Trial, matrix: Matrix | None, p: Floats) -> Floats:
    """Return the ``MEASURES`` of one fit, against the true probabilities ``p``."""
    if matrix is None or (estimate := trial.estimate) is None:
        return np.full(len(MEASURES), np.nan)
    ours, papers = (predict(matrix, estimate.beta, v) for v in (estimate.covariance, estimate.inverse_information))
    error = ours["p_conversion"] - p
    covered = (np.mean((each["p_lower"] <= p) & (p <= each["p_upper"])) for each in (ours, papers))
    weighted = np.average(error, weights=1 / np.sqrt(p * (1 - p)))
    return np.array([error.mean(), weighted, np.mean(error**2), *covered, trial.seconds])
