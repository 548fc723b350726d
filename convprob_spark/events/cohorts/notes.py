"""What the user is told about how a table of cohorts was read."""

from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.backends.table import Table, map_batches
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.cohorts.lags import LagColumns
from convprob_spark.events.cohorts.reporting import CLICKS, COST, Exposure, Reporting
from convprob_spark.events.cohorts.schedule import Schedule
from convprob_spark.events.cohorts.survey import Survey
from convprob_spark.events.cohorts.timeline import WEEKLY, Timeline
from convprob_spark.events.faults import Fault
from convprob_spark.events.spec import LogSpec

_MIN_RISES, _RISES_PER_FALL = 10, 50
_NOTABLE = 0.02
"""The share of the conversions from which late ones and withdrawn ones are mentioned."""


def _date(day: int) -> str:
    return str(np.datetime64(day, "D"))


def _unit(timeline: Timeline) -> str:
    return "week" if timeline.period == WEEKLY else "month"


def no_download(rows: Table, spec: LogSpec) -> InputError:
    by_then = " by --as-of" * (spec.attribution.as_of is not None)
    for mark in map_batches(rows, partial(_faults, Fault.TOTALS)).first(1):
        fault = next(each for each in Fault if mark.startswith(each.mark))
        return InputError(f"There is no usable download{by_then}: {fault.reason}, {quote(mark[1:])}. {fault.remedy}")
    return InputError(f"There is no download{by_then}. Check --input, --where, --as-of and --snapshot-time.")


def _faults(harmless: Fault, batch: pa.RecordBatch) -> pa.RecordBatch:
    marks = [mark for mark in batch["fault"].drop_null().to_pylist() if not mark.startswith(harmless.mark)]
    return pa.record_batch([pa.array(marks, pa.string())], ["fault"])


def check_totals_rows(survey: Survey) -> None:
    """Refuse rows without a name that add up to all the others."""
    if survey.conversions >= _MIN_RISES and np.isclose(survey.unnamed[1], survey.conversions / 2, rtol=1e-3):
        raise InputError(
            "The rows that have an empty part in --key hold exactly as many conversions as all the others, so they "
            'seem to be totals. Leave them out with --where, like "campaign IS NOT NULL".'
        )


def download_warnings(schedule: Schedule, survey: Survey, timeline: Timeline, exposure: Exposure) -> tuple[str, ...]:
    warnings = []
    if schedule.is_rolling and schedule.reach < 0.85 * timeline.window:
        warnings.append(
            f"A download goes back only {schedule.reach + 1} days, and the window is {timeline.window}. Later "
            "conversions are never seen, so they are neither counted nor expected. Download a longer range of dates."
        )
    if survey.late > _NOTABLE * survey.conversions:
        warnings.append(
            f"{survey.late:,.0f} of the {survey.conversions:,.0f} conversions were reported after the window of "
            f"{timeline.window} days. They count, but no more like them are expected. Set --window to "
            "the platform's own."
        )
    if survey.stale:
        warnings.append(
            f"{survey.stale:,} cohorts are missing from the later downloads. Each has the figures of its last "
            "download, and what has come since is pending. If a campaign was renamed, it now counts twice: put its id "
            "in --key, in place of its name."
        )
    if schedule.is_last_at_odd_hour:
        warnings.append(
            "The latest download was made at another time of day than the others, so the last two days may be more or "
            "less complete than they are taken to be. Download at about the same hour each day."
        )
    if exposure.measure == COST:
        warnings.append(
            "There is no --weight, so a cohort's cost is the measure of its size. Clicks and rates are null."
        )
    elif exposure.measure != CLICKS:
        warnings.append(
            "There is no --weight, so the forecast rests on the counts alone, and clicks and rates are null. If the "
            "report has clicks, name them in --weight."
        )
    return tuple(warnings)


def row_warnings(survey: Survey) -> tuple[str, ...]:
    rises, falls = map(int, survey.steps)
    if rises < _MIN_RISES + _RISES_PER_FALL * falls:
        return ()
    return (
        f"From one lag to the next, a cohort's conversions rise {rises:,} times and fall {falls:,} times, so "
        "--conversion-count seems to be a running total. If it is, the rates are far too high. Export the "
        "conversions at each lag, and not those up to it.",
    )


def column_warnings(columns: LagColumns, timeline: Timeline) -> tuple[str, ...]:
    names, last = listing([field.name for field in columns.counts], 3), columns.last_lags[-1]
    reading = (
        "hardly ever fall from one to the next, so they are taken as running totals"
        if columns.are_totals
        else "often fall from one to the next, so they are not taken as running totals: each counts only what came "
        "after the one before"
    )
    short = (
        f"The last column ends at a lag of {last} days, and the window is {timeline.window}. Later conversions are "
        f"neither counted nor expected. Add their columns, or set --window to {max(last, 1)}d."
    )
    return (f"The columns {names} {reading}.", *[short] * (last < timeline.window - 1))


ELAPSED_BUCKETS = (
    "The last date has about half of its usual late conversions, so the buckets are taken to count elapsed time, and "
    "not calendar days. A part of each is moved to the next date."
)


def period_lags(timeline: Timeline, is_end_guessed: bool) -> str:
    unit = _unit(timeline)
    lags = f"elapsed {unit}s" if timeline.stays else f"calendar {unit}s"
    end = f" The table seems to end on {_date(timeline.end)}. If it does not, give its last date in --as-of."
    return f"The cohorts are taken as {unit}s, and the lags as {lags}.{end * is_end_guessed}"


def finer_lags(timeline: Timeline) -> str:
    return (
        f"The cohorts are a {_unit(timeline)} apart, and the lags are finer. Each lag is counted from the cohort's "
        f"date, and the table is taken to end on {_date(timeline.end)}. If a lag is counted from each click, the "
        "latest cohorts come out too low: export daily cohorts."
    )


def shared_warnings(survey: Survey, timeline: Timeline, reporting: Reporting) -> tuple[str, ...]:
    warnings = []
    if timeline.is_batched:
        warnings.append(
            f"The conversions come in batches, and the latest came on {_date(timeline.today - timeline.wait)}. Those "
            "since then are pending."
        )
    if (most := max((count for count, _ in reporting.withdrawn), default=0)) > _NOTABLE:
        warnings.append(
            f"Up to {most:.0%} of a cohort's conversions are withdrawn later. The expected figures allow for that, so "
            "they can be below those that have been seen."
        )
    if abs(survey.stranded_value) >= 0.01:
        warnings.append(f"A value of {survey.stranded_value:,.2f} is left out, since its cohorts have no conversion.")
    return tuple(warnings)
