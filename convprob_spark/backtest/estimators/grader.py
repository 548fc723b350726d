"""The paper's application on a user's log: fit each estimator to a share of the clicks, and grade it on the others."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import pandas as pd

from convprob_spark.backends.blocks import Blocks, SerialBlocks
from convprob_spark.backends.passes import ChecksummedBlocks, PassTracker
from convprob_spark.backtest.estimators.report import report_estimators
from convprob_spark.backtest.estimators.splits import Design, Fits, to_rows
from convprob_spark.backtest.grader import Grader
from convprob_spark.backtest.moments import click_time_quantiles
from convprob_spark.backtest.plan import Plan
from convprob_spark.backtest.result import Failure, Report
from convprob_spark.backtest.trials import NAIVE, settings_of
from convprob_spark.durations import MICROS, describe_duration
from convprob_spark.errors import InputError
from convprob_spark.estimator.checks.covariates import covariate_warnings
from convprob_spark.estimator.checks.warnings import input_warnings
from convprob_spark.estimator.steps.snapshot import Log, read_input_stats, take_snapshot
from convprob_spark.estimator.terms.shaping import select_terms, shape_terms
from convprob_spark.events.blocks.input_stats import InputStats, settle_as_of
from convprob_spark.events.blocks.raw import RawBlock

MAX_TASK_VALUES = 40_000_000
"""A training share with up to this many values is fitted inside one task. A larger one is fitted distributed."""


class EstimatorGrader(Grader[range, list[Fits], pd.DataFrame]):
    """A round is a split for each core, and not a moment, so that a share is sent to its task once for all moments.

    The log's rows must have identities. A fit that fails is a row of the grades, and never stops its round.
    """

    def __init__(
        self, log: Log, cores: int, plan: Plan, progress: Callable[[str], None], warnings: Sequence[str] = ()
    ) -> None:
        self.plan, self.progress, self.columns = plan, progress, log.columns
        settings = plan.options.settings(plan.lag_allowance)
        stats, self.span = read_input_stats(log, settings, PassTracker(progress))
        self.blocks: Blocks[RawBlock] = ChecksummedBlocks(log.blocks, stats.fingerprint)
        end = settle_as_of(log.as_of, self.span, log.end_of_date)
        closed_by = self.span.last if plan.labels_final else end - plan.window_micros
        if closed_by < self.span.first:
            raise InputError(
                f"The log spans {describe_duration((end - self.span.first) / MICROS)}, so no click's window of "
                f"{describe_duration(settings.window)} has closed, and there is nothing to grade. Use a longer log or "
                "a shorter --window. If the log holds every conversion that will ever come, pass --labels-final."
            )
        progress("Choosing the moments")
        moments = click_time_quantiles(self.blocks, self.span, plan.steps)
        self.design = Design(
            settings, log.columns, moments, closed_by, plan.train_share, plan.seed, log.buckets, log.outages
        )
        self._warnings = [*warnings, *input_warnings(log, stats)]
        self._check_and_select(log, stats)

        values = stats.rows * plan.train_share * (3 + len(log.columns.numbers) + len(log.columns.categorical))
        self._in_tasks = values <= MAX_TASK_VALUES
        size, splits = cores if self._in_tasks else 1, range(plan.splits)
        self.rounds = {splits[done : done + size]: f"{done} of {plan.splits} splits done" for done in splits[::size]}

    def _check_and_select(self, log: Log, stats: InputStats) -> None:
        """Encode the clicks that have final labels. That refuses a bad log before any fit, and serves the LASSO."""
        settings, tracker, set_aside = (
            settings_of(NAIVE, self.design.settings),
            PassTracker(self.progress),
            stats.set_aside,
        )
        with ExitStack() as cleanup:
            final = take_snapshot(self.design.final_log(self.blocks, self.span.last), settings, PassTracker(), cleanup)
            set_aside.check(set_aside.conversions, stats.timely, "conversions", settings.max_bad_share, log.sources)
            self._warnings += covariate_warnings(final)
            if settings.select is not None or settings.interactions:  # This also refuses too many pairs.
                final = shape_terms(final, settings, tracker, cleanup)
            if settings.select is not None:
                selected = select_terms(final, settings.select, tracker, cleanup).covariates
                self.design = replace(self.design, selected=selected)
                self._warnings.append(
                    f"The LASSO kept {selected.width - 1:,} of {final.covariates.width - 1:,} terms. It ran once, on "
                    "final labels, held-out clicks included, so every estimator looks a little better than it would be."
                )
        if (graded := final.stats.converted_rows + final.stats.unconverted_rows) < stats.rows / 3:
            self._warnings.append(
                f"Only the first {graded:,} of {stats.rows:,} clicks have closed windows. Later moments are graded "
                "on those alone, and the oracle learns from them alone. If every label is final, pass --labels-final."
            )

    def fit(self, splits: range) -> list[Fits]:
        design = self.design

        def show(step: int) -> None:
            self.progress(f"{self.rounds[splits]}, and {step} moments of the next")

        with ExitStack() as cleanup:
            if self._in_tasks:
                shares = self.blocks.regroup(partial(_shares, design, splits), len(splits))
                cleanup.callback(shares.release)
                return shares.sum(partial(_fit_share, design))
            training = self.blocks.derive(partial(design.training, splits[0]))
            cleanup.callback(training.release)
            return design.fit_split(splits[0], training, show)

    def grade(self, splits: range, fits: list[Fits]) -> pd.DataFrame:
        return to_rows(fits, self.blocks.sum(partial(self.design.grade, fits)))

    def report(self, grades: Mapping[range, pd.DataFrame], failures: Sequence[Failure]) -> Report:
        return report_estimators(self.plan, self.design, self.span, pd.concat(grades.values(), ignore_index=True))

    def warnings(self, grades: Mapping[range, pd.DataFrame]) -> Iterator[str]:
        yield from self._warnings
        if self.design.settings.half_life is not None:
            yield (
                "--half-life weighs the held-out clicks as well as the fitted ones. So this compares the estimators on "
                "recent clicks, and its log-losses cannot be compared with those of another half-life."
            )
        if (moments := len(self.design.moments)) < self.plan.steps:
            yield f"So many clicks share their times that there are {moments} moments, not {self.plan.steps}."


def _shares(design: Design, splits: range, block: RawBlock) -> Iterator[tuple[int, dict[int, list[RawBlock]]]]:
    return ((split - splits[0], {split: [block.take(design.trains(split, block))]}) for split in splits)


def _fit_share(design: Design, share: dict[int, list[RawBlock]]) -> list[Fits]:
    ((split, parts),) = share.items()
    return design.fit_split(split, SerialBlocks(parts), lambda step: None)
