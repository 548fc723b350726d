"""Nowcast rows that are written by hand, for the tests of the budget page."""

from datetime import date, datetime, timedelta, timezone

import pyarrow as pa

from convprob_spark.nowcast.changes.notices import Notice, Notices
from convprob_spark.report.budget.data import BudgetReport, GroupTable

WEEK, WEEK_BEFORE = date(2025, 11, 3), date(2025, 10, 27)
AS_OF = int(datetime(2025, 11, 9, 23, 59, tzinfo=timezone.utc).timestamp()) * 10**6
COUNTS = {"clicks": 1000, "conversions": 10, "pending": 30}
COUNTS |= {"expected_conversions": 40, "expected_lower": 30, "expected_upper": 50}
VALUES = {"value": 500, "expected_value": 2000, "value_lower": 1500, "value_upper": 2500}
COSTS = {"cost": 500, "cpa": 50, "expected_cpa": 12.5, "cpa_lower": 10, "cpa_upper": 16.7}
RETURNS = {"roas": 1, "expected_roas": 4, "roas_lower": 3.1, "roas_upper": 5}
EVERYTHING = COUNTS | VALUES | COSTS | RETURNS | {"p_target_roas": 0.97, "p_target_cpa": 0.97}
EVERYTHING |= (JUDGED := {"verdict": "on target", "caveat": None})
OFF, EARLY = {"p_target_roas": 0.01, "verdict": "off target"}, {"p_target_roas": 0.5, "verdict": "too early to call"}
UNKNOWN = {"p_target_roas": None, "verdict": "not judged"}
WITHHELD = {"p_target_roas": None, "verdict": "withheld", "caveat": "The feed may be broken."}


def nowcast_rows(*changes, figures=EVERYTHING):
    """Each row is a campaign's latest week, with these changes."""
    rows = [{"week": WEEK, "campaign": "Sofas"} | figures | change for change in changes]
    types = {"week": pa.date32()} | {name: pa.string() if name in JUDGED else pa.float64() for name in figures}
    return pa.table({name: pa.array([row[name] for row in rows], types.get(name)) for name in rows[0]})


def arrival_rows(*weeks, as_of=AS_OF, with_value=True):
    """Each week is its distance from ``WEEK``, its conversions and its pending ones. A conversion is worth 100."""
    rows = []
    for ahead, seen, pending in weeks:
        counts = [seen, seen + pending, seen + pending / 2, seen + 2 * pending]
        row = {"week": WEEK + timedelta(7 * ahead), "pending": float(pending)}
        names = "conversions", "expected_conversions", "expected_lower", "expected_upper"
        row |= zip(names, map(float, counts), strict=True)
        rows.append(row | (dict(zip(VALUES, (100.0 * count for count in counts), strict=True)) if with_value else {}))
    moments = pa.repeat(pa.scalar(as_of, pa.timestamp("us", "UTC")), len(rows))
    return pa.Table.from_pylist(rows).append_column("as_of", moments)


def notice(subject, first=WEEK, days=3, series='campaign "Sofas"', size=0.05, is_ongoing=False):
    return Notice(subject, series, first, first + timedelta(days - 1), is_ongoing, size, 1.0)


def report_of(table, keys=("campaign",), period="week", roas=3.0, cpa=None, horizon=None, warnings=(), notices=()):
    source = GroupTable(table, keys, period)
    return BudgetReport(source, source, source, AS_OF, cpa, roas, horizon, warnings, notices=Notices.of(list(notices)))
