"""Fit each setting at several moments, and grade its probabilities on the clicks that follow."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from convprob_spark.additive import add
from convprob_spark.backtest.forward.report import report_forward
from convprob_spark.backtest.forward.sums import ForwardSums, LaterClicks, all_columns, without_covariances
from convprob_spark.backtest.grader import DayEndGrader
from convprob_spark.backtest.moments import MATURE, Moment, end_of_days
from convprob_spark.backtest.plan import BASELINE
from convprob_spark.backtest.result import Failure, Report
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError, quote
from convprob_spark.events.click_log import ClickLog
from convprob_spark.workflows.fit import open_clicks
from convprob_spark.workflows.models import TrainedModel


class ForwardGrader(DayEndGrader[ForwardSums]):
    def open_log(self) -> ClickLog:
        """Open the log with every setting's covariates. A column that is missing is found here, before any fit."""
        logs = []
        for name, options in self.plan.settings.items():
            try:
                logs.append(open_clicks(self.inputs, options))
            except InputError as error:
                if name != BASELINE:
                    error.args = (f"--compare {quote(name)}: {error}",)
                raise
        columns = all_columns([log.columns for log in logs])
        if columns == logs[0].columns:
            return logs[0]
        user = next(filter(None, (log.spec.user for log in logs)), None)
        features = next(filter(None, (log.spec.features for log in logs)), None)
        return ClickLog.open(*self.inputs.tables, replace(logs[0].spec, user=user, features=features), columns)

    def choose_moments(self, end: int) -> list[Moment]:
        """Spread the moments over the mature days. If those are too few for ``--ahead``, use earlier days too."""
        plan, zone, days = self.plan, self.log.spec.times.zone(), sorted(self.calendar.rows_by_day)
        ahead, wait = plan.ahead_micros, 0 if plan.labels_final else plan.window_micros
        self._closed_by = end - wait if wait else self.span.last
        starts = np.add(end_of_days([day - 1 for day in days], zone), 1)
        next_start = dict(zip(days, [*starts[1:], np.inf], strict=True))
        closed = [m for m in self.calendar.day_ends(zone, plan.window_micros) if next_start[m.day] <= self._closed_by]
        if not closed:
            raise self.calendar.too_short("grade later clicks", wait)
        possible = [moment for moment in closed if next_start[moment.day] <= moment.as_of + ahead]
        wanted = max(sum(moment.stage == MATURE for moment in possible), plan.steps * -(-ahead // (DAY * MICROS)))
        possible, count = possible[-wanted:], min(plan.steps, len(possible))
        return [possible[part * len(possible) // count] for part in range(count)]

    def grade(self, moment: Moment, models: dict[str, TrainedModel]) -> ForwardSums | None:
        """Stop at the next moment, so that no click is graded twice."""
        later = (other.as_of for other in self.moments if other.as_of > moment.as_of)
        until = min(moment.as_of + self.plan.ahead_micros, self._closed_by, *later)
        log, fitted = self.log, [without_covariances(model.fitted) for model in models.values()]
        clicks = LaterClicks(fitted, log.columns, log.spec.times.zone(), self.plan.window_micros, moment.as_of, until)
        sums = log.events(dictionaries=False).sum(clicks.grade)
        return sums if sums is not None and sums.clicks else None

    def report(self, grades: Mapping[Moment, ForwardSums], failures: Sequence[Failure]) -> Report:
        if not grades:
            raise InputError(f"No usable click came within {self.plan.ahead} of any moment. Raise --ahead.")
        return report_forward(self.plan, grades, failures)

    def warnings(self, grades: Mapping[Moment, ForwardSums]) -> Iterator[str]:
        if young := sum(moment.stage != MATURE for moment in grades):
            yield (
                f"At {young} of {len(grades)} moments the log was younger than its window. Those fits knew less than "
                "one of the whole log will, which favours simpler settings."
            )
        if set_aside := reduce(add, (sums.set_aside for sums in grades.values())):
            reasons = "; ".join(f"{count:,} x {reason}" for reason, count in sorted(set_aside.items()))
            yield f"{sum(set_aside.values()):,} rows could not be graded, under any setting: {reasons}."
        yield from super().warnings(grades)
