"""The paper's application on a user's log: what each estimator would have said, against what then happened."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from convprob_spark.arrays import Floats
from convprob_spark.backends.blocks import Blocks, SerialBlocks
from convprob_spark.backends.passes import ChecksummedBlocks, PassTracker
from convprob_spark.backtest.estimators.moments import equal_moments
from convprob_spark.backtest.estimators.splits import GRADES, Design, Group
from convprob_spark.backtest.trials import NAIVE, settings_of
from convprob_spark.durations import MICROS, describe_duration
from convprob_spark.errors import InputError
from convprob_spark.estimator.checks.covariates import covariate_warnings
from convprob_spark.estimator.checks.warnings import input_warnings
from convprob_spark.estimator.steps.snapshot import Log, read_input_stats, take_snapshot
from convprob_spark.estimator.terms.selection import select_terms
from convprob_spark.estimator.terms.shaping import shape_terms
from convprob_spark.events.blocks.input_stats import InputStats, Span, settle_as_of
from convprob_spark.events.blocks.raw import RawBlock
from convprob_spark.settings import Settings

MAX_TASK_VALUES = 40_000_000
"""A training share with up to this many cells is fitted inside one task. A larger one is fitted distributed."""


@dataclass(frozen=True)
class Backtest:
    steps: int = 17
    splits: int = 40
    train_share: float = 0.1
    labels_final: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        for flag, count in (("--steps", self.steps), ("--splits", self.splits)):
            if not 1 <= count <= 1000:
                raise InputError(f"{flag} is {count}. Give a number from 1 to 1,000.")
        if not 0 < self.train_share < 1:
            raise InputError(f"--train-share is {self.train_share}. Give a share between 0 and 1, like 0.1.")


@dataclass(frozen=True)
class BacktestResults:
    backtest: Backtest
    design: Design
    span: Span
    fits: pd.DataFrame
    """A row for each split, step and estimator: its seconds, its reason for failing, and its ``GRADES``."""
    warnings: list[str]


def run_backtest(log: Log, settings: Settings, backtest: Backtest, cores: int, tracker: PassTracker) -> BacktestResults:
    """``log`` has identities. It is read once, and released at the end."""
    with ExitStack() as cleanup:
        cleanup.callback(log.blocks.release)
        input_stats, span = read_input_stats(log, settings, tracker)
        log = replace(log, blocks=ChecksummedBlocks(log.blocks, input_stats.fingerprint))
        design, warnings = _plan(log, input_stats, span, settings, backtest, tracker)

        cells = input_stats.rows * backtest.train_share * (3 + len(log.columns.numbers) + len(log.columns.categorical))
        in_tasks = cells <= MAX_TASK_VALUES
        rows: list[dict[str, object]] = []
        size = cores if in_tasks else 1
        for first in range(0, backtest.splits, size):
            done = f"{first} of {backtest.splits} splits done"
            if in_tasks:
                tracker.listener(done)
                groups = _fit_in_tasks(log.blocks, design, range(first, min(first + size, backtest.splits)))
            else:
                groups = _fit_distributed(log.blocks, design, first, partial(_show_step, tracker, done))
            rows += _rows(groups, log.blocks.sum(partial(design.grade, groups)))
    return BacktestResults(backtest, design, span, pd.DataFrame(rows), warnings)


def _plan(
    log: Log, input_stats: InputStats, span: Span, settings: Settings, backtest: Backtest, tracker: PassTracker
) -> tuple[Design, list[str]]:
    end, window = settle_as_of(log.as_of, span, log.end_of_date), round(settings.window * MICROS)
    closed_by = span.last if backtest.labels_final else end - window
    if closed_by < span.first:
        raise InputError(
            f"The log spans {describe_duration((end - span.first) / MICROS)}, so no click's window of "
            f"{describe_duration(settings.window)} has closed, and there is nothing to grade. Use a longer log or a "
            "shorter --window. If the log holds every conversion that will ever come, pass --labels-final."
        )
    tracker.listener("Choosing the moments")
    moments = equal_moments(log.blocks, span, backtest.steps)
    design = Design(settings, log.columns, moments, closed_by, backtest.train_share, backtest.seed, buckets=log.buckets)

    warnings = list(input_warnings(log, input_stats))
    with ExitStack() as cleanup:  # This also refuses a log without conversions, before any split is fitted.
        final = design.final_log(log.blocks, span.last)
        snapshot = take_snapshot(final, settings_of(NAIVE, settings), PassTracker(), cleanup)
        bad = input_stats.set_aside
        bad.check(bad.conversions, input_stats.timely, "conversions", settings.max_bad_share, log.sources)
        warnings += covariate_warnings(snapshot)
        if settings.select is not None or settings.interactions:  # Too many pairs are refused here, too.
            snapshot = shape_terms(snapshot, settings_of(NAIVE, settings), tracker, cleanup)
        if settings.select is not None:
            design = replace(design, selected=select_terms(snapshot, settings.select, tracker, cleanup).covariates)
    if design.selected is not None:
        warnings.append(
            f"The LASSO kept {design.selected.width - 1:,} of {snapshot.covariates.width - 1:,} terms. It ran once, "
            "on final labels, held-out clicks included, so every estimator looks a little better than it would be."
        )
    if settings.half_life is not None:
        warnings.append(
            "--half-life weighs the held-out clicks as well as the fitted ones. So this compares the estimators on "
            "recent clicks, and its log-losses cannot be compared with those of another half-life."
        )
    if len(moments) < backtest.steps:
        warnings.append(
            f"So many clicks share their times that there are {len(moments)} moments, not {backtest.steps}."
        )
    graded = snapshot.stats.converted_rows + snapshot.stats.unconverted_rows
    if graded < input_stats.rows / 3:
        warnings.append(
            f"Only the first {graded:,} of {input_stats.rows:,} clicks have closed windows. Later moments are graded "
            "on those alone, and the oracle learns from them alone. If every label is final, pass --labels-final."
        )
    return design, warnings


def _fit_in_tasks(blocks: Blocks[RawBlock], design: Design, splits: range) -> list[Group]:
    def shares(block: RawBlock) -> Iterator[tuple[int, dict[int, list[RawBlock]]]]:
        return ((split - splits[0], {split: [block.take(design.trains(split, block))]}) for split in splits)

    def fit(share: dict[int, list[RawBlock]]) -> list[Group]:
        ((split, parts),) = share.items()
        return design.fit_split(split, SerialBlocks(parts), lambda step: None)

    trainings = blocks.regroup(shares, len(splits))
    try:
        return trainings.sum(fit)
    finally:
        trainings.release()


def _fit_distributed(blocks: Blocks[RawBlock], design: Design, split: int, show: Callable[[int], None]) -> list[Group]:
    training = blocks.derive(partial(design.training, split))
    try:
        return design.fit_split(split, training, show)
    finally:
        training.release()


def _show_step(tracker: PassTracker, done: str, step: int) -> None:
    tracker.listener(f"{done}, and {step} moments of the next")


def _rows(groups: list[Group], grades: dict[tuple[int, int, str], Floats]) -> Iterator[dict[str, object]]:
    for group in groups:
        for name, outcome in group.outcomes.items():
            found = grades.get((group.split, group.step, name), np.full(len(GRADES), np.nan))
            row = {"split": group.split, "step": group.step, "estimator": name, "seconds": outcome.seconds}
            yield (
                row | {"failed": outcome.beta is None, "reason": outcome.reason} | dict(zip(GRADES, found, strict=True))
            )
