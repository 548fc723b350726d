"""Fit and nowcast at several moments, and grade each nowcast against what then came."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from convprob_spark.backtest.grader import DayEndGrader
from convprob_spark.backtest.moments import Moment, end_of_days, spread_over_stages
from convprob_spark.backtest.nowcast.cells import Cells
from convprob_spark.backtest.nowcast.report import report_nowcast
from convprob_spark.backtest.nowcast.targets import ARRIVALS, CONVERSIONS, ORDERS, PENDING, VALUE, Layout, Quantity
from convprob_spark.backtest.nowcast.verdict import Evidence
from convprob_spark.backtest.plan import BASELINE
from convprob_spark.backtest.result import Failure, Report
from convprob_spark.durations import DAY, MICROS, describe_duration, format_moment
from convprob_spark.errors import InputError
from convprob_spark.events.click_log import ClickLog
from convprob_spark.nowcast.grouping import CLICK_DAY, Grouping, day_of
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.settings import ALL
from convprob_spark.workflows.fit import open_clicks
from convprob_spark.workflows.models import TrainedModel
from convprob_spark.workflows.nowcast import nowcast

_FEWEST_DOWNLOADS = 3


class NowcastGrader(DayEndGrader[dict[Quantity, pd.DataFrame]]):
    @property
    def layout(self) -> Layout:
        return ARRIVALS if self.plan.arrivals else PENDING

    def open_log(self) -> ClickLog:
        """Also check ``--by``, and drop its periods: every cell is one day."""
        log = open_clicks(self.inputs, self.plan.options)
        keys = Grouping.of(log.clicks.schema, self.plan.by, log.spec, ()).keys.values()
        self._groups = [name for name, key in zip(self.plan.by, keys, strict=True) if not key.is_period]
        self._grouping = Grouping.of(log.clicks.schema, self._groups, log.spec, ())
        return log

    def choose_moments(self, end: int) -> list[Moment]:
        """A moment's cells are final once its clicks' windows have closed, or its days of arrival have ended."""
        window, zone = self.plan.window_micros, self._grouping.zone
        wait = 0 if self.plan.labels_final else window
        latest = end - wait
        if self.layout.is_arrivals:
            last_whole_day = int(day_of(np.array([end + 1]), zone)[0]) - 1
            latest = max(latest, *end_of_days([last_whole_day - self.layout.max_days], zone))
            wait = min(wait, self.layout.max_days * DAY * MICROS)
        if not (possible := [moment for moment in self.calendar.day_ends(zone, window) if moment.as_of <= latest]):
            raise self.calendar.too_short(f"grade {self.layout.subject}", wait)
        if self.log.reporting.is_restated:
            downloads = self.log.reporting.known[_FEWEST_DOWNLOADS - 1 :]
            if not (possible := [moment for moment in possible if moment.day in downloads]):
                raise InputError(
                    f"No download can be graded. That takes {_FEWEST_DOWNLOADS} downloads, and then another "
                    f"{describe_duration(wait / MICROS)} later. Keep downloading, or use a shorter --window."
                )
        return spread_over_stages(possible, self.plan.steps)

    def grade(self, moment: Moment, models: dict[str, TrainedModel]) -> dict[Quantity, pd.DataFrame]:
        plan, as_of = self.plan, format_moment(moment.as_of)
        model, options = models[BASELINE].with_options(as_of=as_of), NowcastOptions(arrivals=plan.arrivals)
        labels, grades = {"stage": moment.stage, "as_of": as_of, "log_days": moment.log_days}, {}
        reporting = self.log.reporting
        is_restated = bool(reporting.known or reporting.withdrawn)
        nowcasting = nowcast(model, self.inputs, [CLICK_DAY, *self._groups], plan.options.where, options)
        with nowcasting as result, result.table.kept() as table:
            for quantity in [
                CONVERSIONS,
                *[VALUE] * (plan.options.value is not None),
                *[ORDERS] * (plan.options.orders == ALL),
            ]:
                cells = Cells(
                    self.log.columns, self._grouping, plan.window_micros, moment, self.layout, quantity, is_restated
                )
                grades[quantity] = cells.grade(self.log.as_truth(moment.day), table).assign(**labels)
        return grades

    def graded_days(self, moment: Moment) -> list[int]:
        layout = self.layout
        days = (moment.day + layout.direction * offset for offset in layout.offsets(self.plan.window_micros))
        return [day for day in days if layout.is_arrivals or day in self.calendar.rows_by_day]

    def report(self, grades: Mapping[Moment, dict[Quantity, pd.DataFrame]], failures: Sequence[Failure]) -> Report:
        frames, days = list(grades.values()), {moment: self.graded_days(moment) for moment in grades}
        sums = {quantity: pd.concat([each[quantity] for each in frames], ignore_index=True) for quantity in frames[0]}
        evidence = Evidence(self.layout, sums, days, [failure.moment for failure in failures])
        return report_nowcast(evidence, self.plan.options.timezone, self._groups)
