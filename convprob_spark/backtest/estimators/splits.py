"""One split of a backtest: fit its training share at each moment, and grade on the rest. No Spark."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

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
from convprob_spark.settings import Settings

ESTIMATORS = (ORACLE, *PRACTICAL)
GRADES = ("graded_clicks", "actual", "predicted", "loss")


@dataclass(frozen=True)
class Outcome:
    """A fit, cut down to what grading needs."""

    seconds: float
    beta: Floats | None
    reason: str = ""


@dataclass(frozen=True)
class Group:
    """The fits of one split at one moment that share an encoding. It is None if there was nothing to fit."""

    split: int
    step: int
    covariates: Covariates | None
    outcomes: dict[str, Outcome]


@dataclass(frozen=True)
class Design:
    settings: Settings
    columns: Columns
    moments: tuple[int, ...]
    closed_by: int
    """The latest click time whose label is final."""
    train_share: float
    seed: int
    selected: Covariates | None = None
    buckets: tuple[float, ...] = ()

    def trains(self, split: int, block: RawBlock) -> Mask:
        assert block.identity is not None
        keys = block.identity.copy()
        for salt in (self.seed, split):
            kernels.mix_column(np.full(len(keys), float(salt)), keys)
        return np.asarray(keys / 2.0**64 < self.train_share)

    def training(self, split: int, blocks: Iterator[RawBlock]) -> Iterator[RawBlock]:
        return (block.subset(self.trains(split, block)) for block in blocks)

    def log_then(self, blocks: Blocks[RawBlock], moment: int) -> Log:
        return Log(blocks.derive(partial(_made_by, moment), keep=False), self.columns, moment, buckets=self.buckets)

    def final_log(self, blocks: Blocks[RawBlock], moment: int) -> Log:
        """The clicks made by ``moment`` whose labels are final, seen from when all their windows have closed."""
        closed = blocks.derive(partial(_made_by, min(moment, self.closed_by)), keep=False)
        return Log(closed, self.columns, moment + round(self.settings.window * MICROS))

    def fit_split(self, split: int, training: Blocks[RawBlock], progress: Callable[[int], None]) -> list[Group]:
        groups = []
        for step, moment in enumerate(self.moments):
            progress(step)
            groups.append(Group(split, step, *self._try_all(partial(self.log_then, training, moment), PRACTICAL)))
            covariates, outcomes = self._try_all(partial(self.final_log, training, moment), (NAIVE,))
            groups.append(Group(split, step, covariates, {ORACLE: outcomes[NAIVE]}))
        return groups

    def _try_all(self, log: Callable[[], Log], names: tuple[str, ...]) -> tuple[Covariates | None, dict[str, Outcome]]:
        with ExitStack() as cleanup:

            @cache
            def snapshot(sample: str) -> Snapshot:
                settings = replace(settings_of(NAIVE, self.settings), delay_sample=sample)
                known = self.selected if sample == "converted" else snapshot("converted").covariates
                taken = take_snapshot(log(), settings, PassTracker(), cleanup, known)
                if known is not None:
                    return taken
                return shape_terms(taken, replace(self.settings, delay_sample=sample), PassTracker(), cleanup)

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

    def grade(self, groups: list[Group], block: RawBlock) -> dict[tuple[int, int, str], Floats]:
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
                    found = weight.sum(), converted.sum(), weight @ odds_parts(eta)[0], loss
                    grades[group.split, group.step, name] = np.array(found)
        return grades


def _made_by(moment: int, blocks: Iterator[RawBlock]) -> Iterator[RawBlock]:
    return (block.subset(block.click <= moment) for block in blocks)
