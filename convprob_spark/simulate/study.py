"""The paper's simulation studies. Each replicate is a task of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from convprob_spark.additive import add
from convprob_spark.backends.interface import Backend
from convprob_spark.backtest.trials import ORACLE, PRACTICAL, TRUE
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError, check_choice
from convprob_spark.simulate.campaign import Cell, as_of
from convprob_spark.simulate.replicate import MEASURES, Key, Tally, run_replicate

ESTIMATORS = (ORACLE, TRUE, *PRACTICAL)
_TASKS_PER_CORE = 10
"""The size of a job. Progress is shown between jobs."""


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
    tallies: dict[Key, Tally] = {}
    for start in range(0, len(tasks), size):
        progress(f"{start:,} of {len(tasks):,} replicates done")
        tallies = add(tallies, backend.spread(tasks[start : start + size]).sum(partial(_run_task, study)))
    return tabulate(study, tallies)


def _run_task(study: Study, task: tuple[Cell, int]) -> dict[Key, Tally]:
    return run_replicate(study.estimators, study.seed, *task)


def tabulate(study: Study, tallies: dict[Key, Tally]) -> StudyResults:
    rows = []
    failures: dict[tuple[str, str], int] = {}
    for cell, name, moment in sorted(tallies, key=lambda key: (key[0], ESTIMATORS.index(key[1]), key[2])):
        tally = tallies[cell, name, moment]
        failures = add(failures, {(name, reason): count for reason, count in tally.failures.items()})
        mean, sd = (dict(zip(MEASURES, values, strict=True)) for values in _mean_and_sd(tally))
        rows.append(
            {
                "delays": cell.delays,
                "probability": cell.probability,
                "mean_delay": cell.mean_delay,
                "estimator": name,
                "day": as_of(moment) / MICROS / DAY,
                "bias": mean["bias"],
                "bias_se": sd["bias"] / max(tally.fitted, 1) ** 0.5,
                "weighted_bias": mean["weighted_bias"],
                "rmse": mean["squared_error"] ** 0.5,
                "coverage": mean["coverage"],
                "coverage_se": sd["coverage"] / max(tally.fitted, 1) ** 0.5,
                "coverage_paper": mean["coverage_paper"],
                "seconds": mean["seconds"],
                "seconds_sd": sd["seconds"],
                "replicates": study.replicates,
                "failed_share": 1 - tally.fitted / study.replicates,
            }
        )
    return StudyResults(study, pd.DataFrame(rows), failures)


def _mean_and_sd(tally: Tally) -> tuple[list[float], list[float]]:
    """Each measure's mean and standard deviation, or NaN where too few fits succeeded."""
    unknown = [np.nan] * len(MEASURES)
    if tally.sums is None or tally.squares is None:
        return unknown, unknown
    mean, count = tally.sums / tally.fitted, tally.fitted
    if count == 1:
        return mean.tolist(), unknown
    return mean.tolist(), np.sqrt(np.maximum(tally.squares - count * mean**2, 0) / (count - 1)).tolist()
