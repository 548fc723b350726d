"""One split of a backtest: fit its training share at each moment, and grade on the other clicks."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from convprob_spark import kernels
from convprob_spark.arrays import Floats, Mask
from convprob_spark.backends.blocks import Blocks
from convprob_spark.backends.passes import PassTracker
from convprob_spark.backtest.trials import NAIVE, ORACLE, PRACTICAL, settings_of, try_estimator
from convprob_spark.durations import MICROS
from convprob_spark.errors import InputError
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.likelihoods.logistic import Decay, odds_parts
from convprob_spark.estimator.steps.snapshot import Log, Snapshot, take_snapshot
from convprob_spark.estimator.terms.shaping import shape_terms
from convprob_spark.events.blocks.raw import RawBlock
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.outages import Outage
from convprob_spark.settings import Settings

ESTIMATORS = (ORACLE, *PRACTICAL)
GRADES = ("graded_clicks", "actual", "predicted", "loss")


@dataclass(frozen=True)
class Outcome:
    """A fit's coefficients, or the reason why it failed."""

    seconds: float
    beta: Floats | None
    reason: str = ""


@dataclass(frozen=True)
class Fits:
    """The fits of one split at one moment that share an encoding. ``covariates`` is None if the encoding failed."""

    split: int
    step: int
    covariates: Covariates | None
    outcomes: dict[str, Outcome]


@dataclass(frozen=True)
class Design:
    """What a task needs to fit and grade any split."""

    settings: Settings
    columns: Columns
    moments: tuple[int, ...]
    closed_by: int
    """The latest click time whose label is final."""
    train_share: float
    seed: int
    buckets: tuple[float, ...] = ()
    outages: tuple[Outage, ...] = ()
    selected: Covariates | None = None
    """The terms that the LASSO kept, under ``--select``."""

    def trains(self, split: int, block: RawBlock) -> Mask:
        """Return which rows are in the split's training share. A hash of the row decides."""
        assert block.identity is not None
        keys = block.identity.copy()
        for salt in (self.seed, split):
            kernels.mix_column(np.full(len(keys), float(salt)), keys)
        return np.asarray(keys / 2.0**64 < self.train_share)

    def training(self, split: int, blocks: Iterator[RawBlock]) -> Iterator[RawBlock]:
        return (block.subset(self.trains(split, block)) for block in blocks)

    def log_as_of(self, blocks: Blocks[RawBlock], moment: int) -> Log:
        made = blocks.derive(partial(_made_by, moment), keep=False)
        return Log(made, self.columns, moment, buckets=self.buckets, outages=self.outages)

    def final_log(self, blocks: Blocks[RawBlock], moment: int) -> Log:
        """The clicks made by ``moment`` whose labels are final, seen from when all their windows have closed."""
        closed = blocks.derive(partial(_made_by, min(moment, self.closed_by)), keep=False)
        return Log(closed, self.columns, moment + round(self.settings.window * MICROS), outages=self.outages)

    def fit_split(self, split: int, training: Blocks[RawBlock], progress: Callable[[int], None]) -> list[Fits]:
        groups = []
        for step, moment in enumerate(self.moments):
            progress(step)
            groups.append(Fits(split, step, *self._try_all(partial(self.log_as_of, training, moment), PRACTICAL)))
            covariates, outcomes = self._try_all(partial(self.final_log, training, moment), (NAIVE,))
            groups.append(Fits(split, step, covariates, {ORACLE: outcomes[NAIVE]}))
        return groups

    def _try_all(self, log: Callable[[], Log], names: tuple[str, ...]) -> tuple[Covariates | None, dict[str, Outcome]]:
        with ExitStack() as cleanup:

            @cache
            def snapshot(sample: str) -> Snapshot:
                settings = replace(settings_of(NAIVE, self.settings), delay_sample=sample)
                known = self.selected if sample == "converted" else snapshot("converted").covariates
                encoded = take_snapshot(log(), settings, PassTracker(), cleanup, known)
                if known is not None:
                    return encoded
                return shape_terms(encoded, replace(self.settings, delay_sample=sample), PassTracker(), cleanup)

            try:
                covariates = snapshot("converted").covariates
            except InputError as error:
                return None, dict.fromkeys(names, Outcome(0.0, None, error.reason))
            outcomes = {}
            for name in names:
                settings = settings_of(name, self.settings)
                trial = try_estimator(snapshot(settings.delay_sample), settings)
                beta = None if trial.estimate is None else trial.estimate.beta
                outcomes[name] = Outcome(trial.seconds, beta, trial.reason)
            return covariates, outcomes

    def grade(self, groups: list[Fits], block: RawBlock) -> dict[tuple[int, int, str], Floats]:
        """The ``GRADES`` of each fit, on the held-out clicks that were made by its moment and have final labels."""
        grades, splits = {}, {group.split for group in groups}
        held_out = {split: ~self.trains(split, block) & (block.click <= self.closed_by) for split in splits}
        for group in groups:
            if group.covariates is None:
                continue
            rows = block.take(held_out[group.split] & (block.click <= self.moments[group.step]))
            weight = np.ones(len(rows.click)) if rows.weight is None else rows.weight
            if self.settings.half_life is not None:
                latest = min(self.moments[group.step], self.closed_by)
                weight = weight * Decay(self.settings.half_life, 0).at(latest - rows.click)
            converted = weight * (rows.delay <= round(self.settings.window * MICROS))
            matrix = group.covariates.matrix(rows.covariates)
            for name, outcome in group.outcomes.items():
                if outcome.beta is not None:
                    eta = matrix.times(outcome.beta)
                    loss = weight @ np.logaddexp(0, eta) - converted @ eta
                    sums = weight.sum(), converted.sum(), weight @ odds_parts(eta)[0], loss
                    grades[group.split, group.step, name] = np.array(sums)
        return grades


def to_rows(groups: list[Fits], grades: dict[tuple[int, int, str], Floats]) -> pd.DataFrame:
    """Return a row for each split, step and estimator. The ``GRADES`` of a failed fit are NaN."""
    rows = []
    for group in groups:
        for name, outcome in group.outcomes.items():
            key = group.split, group.step, name
            sums = grades.get(key, np.full(len(GRADES), np.nan))
            rows.append((*key, outcome.seconds, outcome.beta is None, outcome.reason, *sums))
    return pd.DataFrame(rows, columns=["split", "step", "estimator", "seconds", "failed", "reason", *GRADES])


def _made_by(moment: int, blocks: Iterator[RawBlock]) -> Iterator[RawBlock]:
    return (block.subset(block.click <= moment) for block in blocks)
