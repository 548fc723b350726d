"""The nowcast on a user's own past: fit and nowcast as of several moments, and grade that against what then came."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from convprob_spark.backends.interface import Backend
from convprob_spark.backtest.moments import (
    DEFAULT_STEPS,
    Calendar,
    Moment,
    check_steps,
    choose_moments,
    final_label_warnings,
    read_calendar,
)
from convprob_spark.backtest.nowcast.cells import grade_moment
from convprob_spark.backtest.nowcast.grades import sums_frame
from convprob_spark.durations import MICROS, format_moment
from convprob_spark.errors import ConvergenceError, InputError, NeedsSparkError
from convprob_spark.events.blocks.input_stats import Span, settle_as_of
from convprob_spark.events.click_log import ClickLog
from convprob_spark.io.sources import Inputs
from convprob_spark.model.summary import describe_moment
from convprob_spark.nowcast.grouping import CLICK_DAY, Grouping
from convprob_spark.workflows.fit import fit_model, open_clicks
from convprob_spark.workflows.nowcast import nowcast
from convprob_spark.workflows.options import FitOptions


@dataclass(frozen=True)
class NowcastBacktest:
    options: FitOptions
    by: Sequence[str] = ()
    steps: int = DEFAULT_STEPS
    labels_final: bool = False

    def __post_init__(self) -> None:
        check_steps(self.steps)
        if self.options.estimator == "naive":
            raise InputError(
                "A naive model knows nothing of delays, so it has no nowcast to grade. "
                "Use --estimator bias-adjusted or dfm, or leave out --nowcast."
            )


@dataclass(frozen=True)
class NowcastResults:
    backtest: NowcastBacktest
    span: Span
    groups: list[str]
    """The columns that divide a click day into cells."""
    moments: list[Moment]
    """Those that were graded."""
    failures: dict[Moment, str]
    """The others, with the error of each one's fit."""
    sums: pd.DataFrame
    """The rows of ``sums_frame`` for each moment, with its ``stage``, ``as_of`` and ``log_days``."""
    warnings: list[str]
    value_sums: pd.DataFrame | None = None
    """The same for the pending value, if the fit has one."""


def run_nowcast_backtest(
    backend: Backend, inputs: Inputs, backtest: NowcastBacktest, progress: Callable[[str], None]
) -> NowcastResults:
    """A moment whose fit fails is left out and reported. If every fit fails, the latest one's error is raised."""
    options, log = backtest.options, open_clicks(inputs, backtest.options)
    groups, grouping = _groups(log, backtest.by)
    window, end = round(options.settings().window * MICROS), options.given_as_of()
    progress("Choosing the moments")
    calendar = read_calendar(log, window, end)
    end = end if calendar.clicks is None else settle_as_of(end, calendar.clicks, log.end_of_date)
    moments = choose_moments(calendar, grouping.zone, window, end, backtest.steps, backtest.labels_final)

    graded: dict[Moment, pd.DataFrame] = {}
    values: list[pd.DataFrame] = []
    failures: dict[Moment, str] = {}
    for done, moment in enumerate(moments):
        progress(f"{done} of {len(moments)} moments done")
        as_of = format_moment(moment.as_of)
        try:
            model = fit_model(backend, inputs, replace(options, as_of=as_of))
        except NeedsSparkError:
            raise
        except (InputError, ConvergenceError) as error:
            failures[moment] = str(error)
            if len(failures) == len(moments):
                cause = f"The fit failed at every moment. As of {describe_moment(moment.as_of)}: {error}"
                raise type(error)(cause) from error
            continue
        nowcasting = nowcast(model.with_options(as_of=as_of), inputs, [CLICK_DAY, *groups], options.where)
        labels = {"stage": moment.stage, "as_of": as_of, "log_days": moment.log_days}
        with nowcasting as found, found.table.kept() as table:
            grade = partial(grade_moment, log, grouping, window, moment, table)
            graded[moment] = sums_frame(grade()).assign(**labels)
            if options.value is not None:
                values.append(sums_frame(grade(of_value=True)).assign(**labels))
        fit_warnings = [f"In the latest fit: {warning}" for warning in model.fitted.metadata.warnings]

    assert calendar.clicks is not None
    warnings = [*_warnings(backtest, calendar, moments, failures), *fit_warnings]
    sums = pd.concat(graded.values(), ignore_index=True)
    value_sums = pd.concat(values, ignore_index=True) if values else None
    return NowcastResults(backtest, calendar.clicks, groups, list(graded), failures, sums, warnings, value_sums)


def _groups(log: ClickLog, by: Sequence[str]) -> tuple[list[str], Grouping]:
    """Check ``--by``, and return it without any period, since every cell is a click day."""
    keys = Grouping.of(log.clicks.schema, by, log.spec, ()).keys.values()
    names = [name for name, key in zip(by, keys, strict=True) if not key.is_period]
    return names, Grouping.of(log.clicks.schema, names, log.spec, ())


def _warnings(
    backtest: NowcastBacktest, calendar: Calendar, moments: list[Moment], failures: dict[Moment, str]
) -> Iterator[str]:
    if len(moments) < backtest.steps:
        yield f"Only {len(moments)} of the log's days can be graded, so there are fewer than {backtest.steps} moments."
    if failures:
        moment, error = list(failures.items())[-1]
        yield (
            f"The fit failed at {len(failures)} of {len(moments)} moments, which are not graded. "
            f"As of {describe_moment(moment.as_of)}: {error}"
        )
    yield from final_label_warnings(calendar, backtest.labels_final)
