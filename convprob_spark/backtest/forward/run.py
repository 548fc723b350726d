"""Settings on a user's own past: fit each as of several moments, and grade it on the clicks that follow."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from convprob_spark.additive import add
from convprob_spark.backends.interface import Backend
from convprob_spark.backtest.forward.sums import ForwardSums, Grader, all_columns, for_grading
from convprob_spark.backtest.moments import (
    DEFAULT_STEPS,
    MATURE,
    Calendar,
    Moment,
    check_steps,
    day_ends,
    final_label_warnings,
    read_calendar,
    too_short,
)
from convprob_spark.durations import DAY, MICROS, describe_duration, format_moment, parse_duration
from convprob_spark.errors import ConvergenceError, ConvprobError, InputError, NeedsSparkError, listing, quote
from convprob_spark.events.blocks.input_stats import Span, settle_as_of
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.spec import LogSpec
from convprob_spark.events.times.zones import to_utc
from convprob_spark.io.sources import Inputs
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.summary import describe_moment
from convprob_spark.workflows.fit import fit_model, open_clicks
from convprob_spark.workflows.options import FitOptions

BASELINE = "baseline"
"""The name of the setting that the flags describe."""


@dataclass(frozen=True)
class ForwardBacktest:
    options: FitOptions
    rivals: Mapping[str, FitOptions]
    """By the text of their ``--compare``."""
    ahead: str
    steps: int = DEFAULT_STEPS
    labels_final: bool = False

    def __post_init__(self) -> None:
        check_steps(self.steps)
        parse_duration(self.ahead, "--ahead")
        (_, baseline), *rivals = self.settings.items()
        for name, rival in rivals:
            if _task(rival) != _task(baseline):
                raise InputError(
                    f"--compare {quote(name)} changes which clicks are graded, or what counts as their conversions, so "
                    "the log-losses could not be compared. Give that as a flag, in a backtest of its own."
                )
            if (rival.settings(), rival.log_spec()) == (baseline.settings(), baseline.log_spec()):
                raise InputError(f"--compare {quote(name)} would predict just as the flags do. Give another value.")
        if len(users := sorted({options.user for options in self.settings.values() if options.user})) > 1:
            raise InputError(f"One backtest derives one history, and --user is given as {listing(users)}. Name one.")

    @property
    def settings(self) -> dict[str, FitOptions]:
        """The baseline comes first. A conversion's value plays no part in its probability, so it is not fitted."""
        return {name: replace(each, value=None) for name, each in {BASELINE: self.options, **self.rivals}.items()}

    @property
    def ahead_micros(self) -> int:
        return round(parse_duration(self.ahead, "--ahead") * MICROS)


@dataclass(frozen=True)
class Failure:
    setting: str
    error: ConvprobError

    def describe(self, moment: Moment) -> str:
        whose = "" if self.setting == BASELINE else f", with --compare {quote(self.setting)}"
        return f"As of {describe_moment(moment.as_of)}{whose}: {self.error}"


@dataclass(frozen=True)
class ForwardResults:
    backtest: ForwardBacktest
    span: Span
    sums: dict[Moment, ForwardSums]
    """For each moment that was graded."""
    failures: dict[Moment, Failure]
    warnings: list[str]


def run_forward_backtest(
    backend: Backend, inputs: Inputs, backtest: ForwardBacktest, progress: Callable[[str], None]
) -> ForwardResults:
    """A moment at which any setting's fit fails is left out for all, so that all are graded on the same clicks."""
    options, log = backtest.options, _open_for_all(inputs, backtest.settings)
    window, end, zone = round(options.settings().window * MICROS), options.given_as_of(), log.spec.times.zone()
    progress("Choosing the moments")
    calendar = read_calendar(log, window, end)
    span = calendar.span()
    closed_by = span.last if backtest.labels_final else settle_as_of(end, span, log.end_of_date) - window
    stretches = choose_stretches(calendar, zone, window, closed_by, backtest)

    sums: dict[Moment, ForwardSums] = {}
    failures: dict[Moment, Failure] = {}
    latest: Mapping[str, FittedModel] = {}
    for done, (moment, until) in enumerate(stretches.items()):
        progress(f"{done} of {len(stretches)} moments done")
        models = _fit_each(backend, inputs, backtest.settings, moment)
        if isinstance(models, Failure):
            failures[moment] = models
            continue
        found = log.events(dictionaries=False).sum(
            Grader(list(models.values()), log.columns, zone, window, moment.as_of, until)
        )
        if found is not None and found.graded is not None:
            sums[moment], latest = found, models

    if not sums and failures:
        moment, failure = list(failures.items())[-1]
        raise type(failure.error)(f"No moment could be graded. {failure.describe(moment)}") from failure.error
    if not sums:
        raise InputError(f"No usable click came within {backtest.ahead} of any moment. Raise --ahead.")
    warnings = [*_warnings(backtest, sums, failures), *final_label_warnings(calendar, backtest.labels_final)]
    return ForwardResults(backtest, span, sums, failures, [*warnings, *_fit_warnings(latest)])


def choose_stretches(
    calendar: Calendar, zone: tzinfo, window: int, closed_by: int, backtest: ForwardBacktest
) -> dict[Moment, int]:
    """Choose the moments, each with the time of the last click that it grades. No click is graded twice.

    They are spread over the days on which the log was as old as its window. Where those are too few for every moment
    to have its full stretch, the days before them are used too.
    """
    ahead, day, days = backtest.ahead_micros, DAY * MICROS, sorted(calendar.rows_by_day)
    next_start = dict(zip(days, to_utc(np.array(days[1:], float) * day, zone).tolist(), strict=False))
    ends = [m for m in day_ends(calendar, zone, window) if next_start.get(m.day, np.inf) <= closed_by]
    if not ends:
        span = calendar.span()
        raise too_short("grade later clicks", span.last - span.first, window, backtest.labels_final)
    possible = [moment for moment in ends if next_start[moment.day] <= moment.as_of + ahead]
    wanted = max(sum(moment.stage == MATURE for moment in possible), backtest.steps * -(-ahead // day))
    possible = possible[-wanted:]
    count = min(backtest.steps, len(possible))
    moments = [possible[part * len(possible) // count] for part in range(count)]
    limits = [*(moment.as_of for moment in moments[1:]), closed_by]
    return {moment: min(moment.as_of + ahead, limit) for moment, limit in zip(moments, limits, strict=False)}


def _task(options: FitOptions) -> LogSpec:
    """All that says which clicks there are and what their labels are, the window and the as-of included."""
    return replace(options.log_spec(), numeric=(), categorical=(), features=None, user=None)


def _open_for_all(inputs: Inputs, settings: Mapping[str, FitOptions]) -> ClickLog:
    """Open the log with every setting's covariates. A column that is missing is found here, before any fit."""
    logs = []
    for name, options in settings.items():
        try:
            logs.append(open_clicks(inputs, options))
        except InputError as error:
            if name != BASELINE:
                error.args = (f"--compare {quote(name)}: {error}",)
            raise
    columns = all_columns([log.columns for log in logs])
    if columns == logs[0].columns:
        return logs[0]
    user = next(filter(None, (log.spec.user for log in logs)), None)
    features = next(filter(None, (log.spec.features for log in logs)), None)
    return ClickLog.open(*inputs.tables, replace(logs[0].spec, user=user, features=features), columns)


def _fit_each(
    backend: Backend, inputs: Inputs, settings: Mapping[str, FitOptions], moment: Moment
) -> dict[str, FittedModel] | Failure:
    models = {}
    for name, options in settings.items():
        try:
            trained = fit_model(backend, inputs, replace(options, as_of=format_moment(moment.as_of)))
        except NeedsSparkError:
            raise
        except (InputError, ConvergenceError) as error:
            return Failure(name, error)
        models[name] = for_grading(trained.fitted)
    return models


def _warnings(
    backtest: ForwardBacktest, sums: Mapping[Moment, ForwardSums], failures: Mapping[Moment, Failure]
) -> Iterator[str]:
    tried = len(sums) + len(failures)
    if tried < backtest.steps:
        within = describe_duration(backtest.ahead_micros / MICROS)
        yield f"Only {tried} of {backtest.steps} moments could be found with clicks to grade within {within}."
    if failures:
        moment, failure = list(failures.items())[-1]
        yield (
            f"A fit failed at {len(failures)} of {tried} moments, at which no setting is graded. "
            f"{failure.describe(moment)}"
        )
    if young := sum(moment.stage != MATURE for moment in sums):
        yield (
            f"At {young} of {len(sums)} moments the log was younger than its window. Those fits knew less than one of "
            "the whole log will, which favours simpler settings."
        )
    set_aside: dict[str, int] = {}
    for found in sums.values():
        set_aside = add(set_aside, found.set_aside)
    if set_aside:
        reasons = "; ".join(f"{count:,} x {reason}" for reason, count in sorted(set_aside.items()))
        yield f"{sum(set_aside.values()):,} rows could not be graded, under any setting: {reasons}."


def _fit_warnings(models: Mapping[str, FittedModel]) -> Iterator[str]:
    """A warning that several settings share is given once."""
    given: Sequence[str] = ()
    for name, model in models.items():
        whose = "" if name == BASELINE else f" with {quote(name)}"
        yield from (f"In the latest fit{whose}: {text}" for text in model.metadata.warnings if text not in given)
        given = [*given, *model.metadata.warnings]
