"""The printed nowcast, from rows that are written by hand."""

import re
import unicodedata
from datetime import date, timedelta

import pyarrow as pa
import pytest
from budget_rows import (
    AS_OF,
    COSTS,
    COUNTS,
    EARLY,
    EVERYTHING,
    JUDGED,
    OFF,
    RETURNS,
    UNKNOWN,
    VALUES,
    WEEK,
    WEEK_BEFORE,
    WITHHELD,
    arrival_rows,
    nowcast_rows,
)
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from convprob_spark.report.nowcast_text import nowcast_text
from convprob_spark.report.text import shorten_apart

RATES = {"expected_rate": 0.04, "rate_lower": 0.03, "rate_upper": 0.05, "maturity": 0.25}
ROAS_TARGET = COUNTS | VALUES | COSTS | RETURNS | {"p_target_roas": 0.97} | JUDGED
ARRIVALS = {name: value for name, value in (COUNTS | VALUES).items() if name != "clicks"}


def printed(backend, rows, keys=("week", "campaign")):
    return nowcast_text(backend.from_rows(rows), keys, 20, 3).splitlines()[1:]


def cells(line):
    return re.split("  +", line)


def width(line):
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in line)


@pytest.mark.parametrize(
    ("figures", "heading"),
    [
        (COUNTS | RATES, "clicks|conversions|expected|95% range|expected rate|maturity"),
        (COUNTS | VALUES, "clicks|conversions|expected|95% range|revenue|expected|95% range"),
        (COUNTS | COSTS, "clicks|conversions|expected|spent|CPA so far|expected|95% range"),
        (ROAS_TARGET, "conversions|spent|ROAS so far|expected|95% range|chance|verdict"),
        (EVERYTHING, "expected CPA|95% range|ROAS so far|expected|95% range|verdict"),
    ],
)
def test_the_columns_follow_what_was_asked(local, figures, heading):
    assert cells(printed(local, nowcast_rows({}, figures=figures))[0]) == ["week", "campaign", *heading.split("|")]


def test_the_latest_period_is_at_the_bottom_with_its_verdicts(backend):
    verdicts = {"Sofas": {"p_target_roas": 0.9}, "Lamps": OFF, "Rugs": EARLY, None: UNKNOWN}
    changes = [{"campaign": name} | verdict for name, verdict in verdicts.items()]
    rows = nowcast_rows(*changes, {"week": WEEK_BEFORE}, figures=ROAS_TARGET)
    text = nowcast_text(backend.from_rows(rows), ["campaign", "week"], target_roas=3)
    assert text.splitlines()[1:] == [
        "week        campaign   spent  ROAS so far  expected     95% range  chance  verdict",
        "2025-10-27  Sofas     500.00         1.00      4.00  3.10 to 5.00     97%  On target",
        "",
        "week        campaign   spent  ROAS so far  expected     95% range  chance  verdict",
        "2025-11-03  (none)    500.00         1.00      4.00  3.10 to 5.00       –  Not judged",
        "2025-11-03  Lamps     500.00         1.00      4.00  3.10 to 5.00      1%  Off target",
        "2025-11-03  Rugs      500.00         1.00      4.00  3.10 to 5.00     50%  Too early to call",
        "2025-11-03  Sofas     500.00         1.00      4.00  3.10 to 5.00     90%  On target",
    ]


def test_a_withheld_verdict_has_its_caveat_under_the_table(local):
    rows = nowcast_rows({}, WITHHELD | {"campaign": "Lamps"}, figures=ROAS_TARGET)
    _, lamps, sofas, _, caveat = printed(local, rows)
    assert (cells(lamps)[-2:], cells(sofas)[-1]) == (["–", "Withheld [1]"], "On target")
    assert caveat == "[1] The feed may be broken."


def test_only_the_latest_caveats_are_printed_and_they_fit(local):
    weeks = ({"week": WEEK - timedelta(7 * j), "caveat": f"Week {j}." + " More." * 30} for j in range(11))
    lines = printed(local, nowcast_rows(*weeks, figures=ROAS_TARGET))
    assert [line[-3:] for line in lines if line.startswith("2025")] == [f"[{mark}]" for mark in "**123456789"]
    assert lines[-3].startswith("[9] Week 0.")
    assert lines[-1].startswith("[*]")
    assert max(map(width, lines)) <= 100


@pytest.mark.parametrize("figures", [COUNTS, EVERYTHING])
def test_lost_conversions_have_a_column_if_there_are_any(local, figures):
    heading, line = map(cells, printed(local, nowcast_rows({}, figures=figures | {"lost": 12})))
    assert line[heading.index("lost")] == "12"
    assert "lost" not in printed(local, nowcast_rows({}, figures=figures | {"lost": 0}))[0]


def test_keys_with_the_names_of_the_verdicts_columns_stay_keys(local):
    keys = {"verdict": "guilty", "caveat": "emptor", "lost": 7}
    heading, line = map(
        cells, printed(local, nowcast_rows(keys, figures=COUNTS).drop(["week", "campaign"]), list(keys))
    )
    assert (heading[:4], line[:4]) == ([*keys, "clicks"], ["guilty", "emptor", "7", "1,000"])
    assert heading.count("lost") == 1


def test_the_oldest_rows_are_cut_and_then_the_smallest(local):
    changes = [{"week": WEEK - timedelta(7 * j), "campaign": k, "cost": k} for j in range(9) for k in range(25)]
    rows = nowcast_rows(*changes)
    batches = rows.to_batches(7)
    text = nowcast_text(local.generate(len(batches), batches.__getitem__, rows.schema), ["week", "campaign"])
    shown = [cells(line)[:2] for line in text.splitlines() if line.startswith("2025")]
    weeks = ("2025-10-20", range(15, 25)), ("2025-10-27", range(25)), ("2025-11-03", range(25))
    assert shown == [[week, str(k)] for week, campaigns in weeks for k in campaigns]
    assert text.endswith("165 more groups are not shown: the oldest, and then the smallest. --output has them all.")


def test_quarters_one_total_and_keys_with_the_names_of_figures(local):
    rows = nowcast_rows({"quarter": date(2025, 10, 1), "cost": "high", "week": None}, figures=COUNTS).drop(["week"])
    rows = rows.append_column("week", pa.array([45]))
    heading, line = map(cells, printed(local, rows, ["cost", "week", "quarter"]))
    assert (heading[:4], line[:4]) == (["quarter", "cost", "week", "clicks"], ["Q4 2025", "high", "45", "1,000"])
    assert cells(printed(local, rows.select(list(COUNTS)), [])[1].strip()) == ["1,000", "10", "40", "30 to 50"]


def test_arrivals_have_the_last_few_periods_and_the_coming_ones(backend):
    rows = arrival_rows(*((-j, 50, 0) for j in range(1, 9)), (0, 60, 40), (1, 0, 30), (2, 0, 4))
    text = nowcast_text(backend.from_rows(rows), ["week"])
    assert text.splitlines()[1:] == [
        "week        conversions  to come  expected  95% range  revenue  expected         95% range",
        "2025-10-13           50        0        50               5,000     5,000",
        "2025-10-20           50        0        50               5,000     5,000",
        "2025-10-27           50        0        50               5,000     5,000",
        "2025-11-03           60       40       100  80 to 140    6,000    10,000   8,000 to 14,000",
        "-- as of 9 November 2025, 23:59 UTC ------------------------------------------------------",
        "2025-11-10            0       30        30   15 to 60        0     3,000    1,500 to 6,000",
        "2025-11-17            0        4         4     2 to 8        0    400.00  200.00 to 800.00",
        "",
        "5 more groups are not shown: the furthest from the as-of. --output has them all.",
    ]


def test_arrivals_of_many_groups_keep_this_period_and_the_next(local):
    weeks = arrival_rows((-1, 5, 0), (0, 5, 5), (1, 0, 5), (2, 0, 5))
    rows = pa.concat_tables(weeks.append_column("campaign", pa.repeat(k, 4)) for k in range(30))
    starts = [line[:10] for line in printed(local, rows)[1:-2]]
    assert starts == ["2025-11-03"] * 30 + ["-- as of 9"] + ["2025-11-10"] * 30
    assert "4 more groups" in printed(local, arrival_rows(*((-j, 5, 0) for j in range(9, 13))), ["week"])[-1]


def test_shortened_names_show_where_they_differ():
    names = [f"UK_Search_NonBrand_{kind}_Desktop_and_Mobile" for kind in ("Sofas_Exact", "Rugs_Exact")]
    assert shorten_apart([*names, "Short"], 20) == ["UK_Sea…Sofas_Exact_…", "UK_Sea…Rugs_Exact_D…", "Short"]
    assert shorten_apart(["(none)", "(none)", "(none) #1"], 20) == ["(none) #1", "(none) #2", "(none) #1 #3"]


PIECES = st.sampled_from(["", "a", " ", "#1", "/", "…", "\n", "\\n", "(none)", "é", "e\u0301", "広告" * 30, "x" * 70])
NAMES = st.none() | st.lists(PIECES, max_size=4).map("".join)


@st.composite
def nowcasts(draw):
    """Each row has the same figures, so that only its keys can tell it from the others."""
    keys = [f"{draw(NAMES)}{j}" for j in range(draw(st.sampled_from([1, 1, 2, 3, 12])))]
    groups = draw(st.lists(st.tuples(*[NAMES] * len(keys)), min_size=1, max_size=8, unique=True))
    columns = {key: pa.array(values, pa.string()) for key, values in zip(keys, zip(*groups, strict=True), strict=True)}
    if period := draw(st.sampled_from([None, "day", "quarter"])):
        columns[period] = pa.repeat(date(2025, 10, 1) if period == "quarter" else WEEK + timedelta(7), len(groups))
    keys = list(columns)
    scale = draw(st.sampled_from([1e-9, 1, 1e6, 1e11, -1e11, 1e300, float("nan")]))
    for name, value in draw(
        st.sampled_from([COUNTS | RATES, COUNTS | COSTS, ROAS_TARGET, EVERYTHING, EVERYTHING | {"lost": 3}, ARRIVALS])
    ).items():
        cell = pa.scalar(value, pa.string()) if name in JUDGED else float(value * scale)
        columns[name] = pa.repeat(cell, len(groups))
    return pa.table(columns | {"as_of": pa.repeat(pa.scalar(AS_OF, pa.timestamp("us", "UTC")), len(groups))}), keys


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(nowcasts())
def test_any_table_fits_100_columns_and_no_two_groups_look_alike(local, nowcast):
    rows, keys = nowcast
    lines = printed(local, rows, keys)
    assert max(map(width, lines)) <= 100
    assert "expected" in lines[0]
    looks = {unicodedata.normalize("NFC", line) for line in lines[1:] if not line.startswith("-- as of")}
    assert len(looks) == rows.num_rows
