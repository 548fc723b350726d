"""A segment is a level of the model's first categorical covariate, and so does not depend on ``--by``."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Integers
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.changes.margins import Dates

_MAX_SEGMENT_DAYS = 60_000
"""The driver holds a row for each segment and day, so a column's rarer levels may have to share a segment."""
RARE = "(rare)"


@dataclass(frozen=True)
class Segments:
    covariates: Covariates
    calendar: Calendar

    @cached_property
    def days(self) -> int:
        """The latest days, whose clicks are told apart by segment."""
        calendar = self.calendar
        return max(calendar.ages, calendar.today + 1 - Dates.of(calendar).first * calendar.days_in_date)

    @cached_property
    def count(self) -> int:
        levels = next((column.width + 1 for column in self.covariates.categoricals), 1)
        return max(min(levels, _MAX_SEGMENT_DAYS // self.days), 1)

    def of(self, codes: Integers) -> Integers:
        """Each click's segment, from its terms. The levels are in order of frequency, so the last takes the rarest."""
        if self.count == 1:
            return np.zeros(codes.shape[1], np.int64)
        return np.clip(codes[0].astype(np.int64) - self.covariates.level_groups()[0][1].start + 1, 0, self.count - 1)

    def group(self, segment: int) -> dict[str, str | None]:
        """The segment's column and level. It is empty if there is only one segment."""
        if self.count == 1:
            return {}
        column = self.covariates.categoricals[0]
        is_pool = segment >= len(column.levels) or segment == self.count - 1 < column.width
        return {column.name: RARE if is_pool else column.levels[segment]}
