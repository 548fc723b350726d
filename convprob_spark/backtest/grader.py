"""What a kind of backtest gives the driver, and the part that ``--nowcast`` and ``--forward`` share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Generic, TypeVar

from convprob_spark.backends.interface import Backend
from convprob_spark.backtest.moments import Moment, read_calendar
from convprob_spark.backtest.plan import BASELINE, Plan
from convprob_spark.backtest.result import Failure, Report
from convprob_spark.durations import format_moment
from convprob_spark.errors import ConvergenceError, InputError, NeedsSparkError, quote
from convprob_spark.events.blocks.input_stats import Span, settle_as_of
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.columns.raw import Columns
from convprob_spark.io.sources import Inputs
from convprob_spark.workflows.fit import fit_model
from convprob_spark.workflows.models import TrainedModel

Round = TypeVar("Round")
Models = TypeVar("Models")
Grade = TypeVar("Grade")


class Grader(ABC, Generic[Round, Models, Grade]):
    plan: Plan
    progress: Callable[[str], None]
    span: Span
    """The times of the first and the last click."""
    columns: Columns
    """The covariates that any of the fits takes."""
    rounds: dict[Round, str]
    """The pieces of work, such as moments, each with the progress to show when it starts."""

    @abstractmethod
    def fit(self, round_: Round, /) -> Models | Failure: ...

    @abstractmethod
    def grade(self, round_: Round, models: Models, /) -> Grade | None:
        """Compare the models with what came later. Return small sums, or None if there is nothing to grade."""

    @abstractmethod
    def report(self, grades: Mapping[Round, Grade], failures: Sequence[Failure]) -> Report: ...

    @abstractmethod
    def warnings(self, grades: Mapping[Round, Grade]) -> Iterator[str]: ...


class DayEndGrader(Grader[Moment, dict[str, TrainedModel], Grade]):
    """Rewinds the whole log to the ends of several days, and fits each of the plan's settings there."""

    def __init__(self, backend: Backend, inputs: Inputs, plan: Plan, progress: Callable[[str], None]) -> None:
        self.backend, self.inputs, self.plan, self.progress = backend, inputs, plan, progress
        self.log = self.open_log()
        as_of = self.log.as_of
        progress("Choosing the moments")
        self.calendar = read_calendar(self.log, plan.window_micros, as_of)
        self.span, self.columns = self.calendar.span(), self.log.columns
        self.moments = self.choose_moments(settle_as_of(as_of, self.span, self.log.end_of_date))
        self.rounds = {
            moment: f"{done} of {len(self.moments)} moments done" for done, moment in enumerate(self.moments)
        }
        self._fit_warnings: dict[str, str] = {}

    @abstractmethod
    def open_log(self) -> ClickLog: ...

    @abstractmethod
    def choose_moments(self, end: int) -> list[Moment]:
        """``end`` is the last time of which the log knows."""

    def fit(self, moment: Moment) -> dict[str, TrainedModel] | Failure:
        """If one setting fails, so does the moment: all settings must be graded on the same clicks."""
        models = {}
        for name, options in self.plan.settings.items():
            try:
                rewound = replace(options, as_of=format_moment(moment.as_of))
                models[name] = fit_model(self.backend, self.inputs, rewound, is_kept=False)
            except NeedsSparkError:
                raise
            except (InputError, ConvergenceError) as error:
                return Failure(moment, name, error)
        self._fit_warnings = {}
        for name, model in models.items():
            for text in model.fitted.metadata.warnings:  # A warning that several settings share is given once.
                self._fit_warnings.setdefault(text, "" if name == BASELINE else f" with {quote(name)}")
        return models

    def warnings(self, grades: Mapping[Moment, Grade]) -> Iterator[str]:
        steps, conversions = self.plan.steps, self.calendar.conversions
        if len(self.moments) < steps:
            yield f"Only {len(self.moments)} of the log's days can be graded, so there are fewer than {steps} moments."
        if self.plan.labels_final and conversions and conversions.last <= self.span.last:
            yield (
                "No conversion comes after the last click, so the labels may not be final. If they are not, every "
                "estimate looks too high. Leave out --labels-final."
            )
        yield from (f"In the latest fit{setting}: {text}" for text, setting in self._fit_warnings.items())
