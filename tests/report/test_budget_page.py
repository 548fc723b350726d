"""The budget page, from nowcast rows that are written by hand."""

import html
import re
from dataclasses import replace
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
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
    notice,
    nowcast_rows,
    report_of,
)

from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.changes.notices import ALL, Notices, Subject, as_date
from convprob_spark.report.budget import words
from convprob_spark.report.budget.data import GroupTable, young_period
from convprob_spark.report.budget.figures import timeline_chart
from convprob_spark.report.budget.page import budget_page, page_of_sums
from convprob_spark.report.budget.sums import summarise


def text_of(markup):
    return " ".join(html.unescape(re.sub(r"<style.*?</style>|<.*?>", " ", markup, flags=re.DOTALL)).split())


def shelves_of(page):
    found = re.findall(r'<section class="shelf (\w+)(.*?)</section>', page, re.DOTALL)
    return {style: list(map(text_of, re.findall("<h3>(.*?)</h3>", cards))) for style, cards in found}


@pytest.fixture
def page_of(local):
    """The charts are slow to draw, so they are left out."""

    def page(rows, arrivals=None, as_of=AS_OF, **settings):
        weeks = [] if arrivals is None else arrivals.to_pylist()
        report = replace(report_of(local.from_rows(rows), **settings), arrivals=weeks, as_of=as_of)
        return page_of_sums(report, replace(summarise(report), timeline=None))

    return page


def test_the_verdict_is_the_rows_own_and_a_final_group_has_no_chance(page_of):
    final = {"pending": 0, "p_target_cpa": 0.5, "cpa": 20, "expected_cpa": 20}
    page = page_of(nowcast_rows(final), roas=None, cpa=20)
    assert shelves_of(page) == {"on": ["Sofas"]}
    assert "no more to come Cost per conversion 20.00 final" in text_of(page)
    assert "Chance of meeting it" not in page


def test_withheld_groups_have_a_section_and_every_caveat_is_on_its_card_and_in_the_table(page_of):
    ended = {"pending": 0, "roas": 4, "clicks": 5, "expected_conversions": 1}
    page = page_of(nowcast_rows({"caveat": "It is <new>."}, WITHHELD | ended | {"campaign": "Lamps"}))
    assert shelves_of(page) == {"on": ["Sofas"], "withheld": ["Lamps"]}
    text = text_of(page)
    assert "1 campaign is on target and 1 has its verdict withheld." in text
    assert "4.00 so far 4.00 expected (3.10 to 5.00) The feed may be broken." in text
    assert text.count("It is <new>.") == text.count("The feed may be broken.") == text.count("caveat at right") == 2
    assert "luck" not in text
    assert "Caveat" not in page_of(nowcast_rows({}))


def test_lost_conversions_are_shown_if_there_are_any(page_of):
    some, none = (text_of(page_of(nowcast_rows({}, figures=EVERYTHING | {"lost": lost}))) for lost in (12, 0))
    for part in ("30 to come · 12 lost in an outage", "still to come or were lost", "Conversions lost"):
        assert part in some
        assert part not in none


def test_keys_with_the_names_of_the_verdicts_columns_stay_keys(page_of):
    keys = {"verdict": "guilty", "caveat": "emptor", "lost": 7}
    page = page_of(nowcast_rows(keys, figures=COUNTS), keys=tuple(keys), roas=None)
    assert shelves_of(page) == {"plain": ["guilty · emptor · lost 7"]}
    assert not re.search('class="caveat"|outage|Conversions lost', page)


def test_the_page_starts_with_the_verdicts_of_the_latest_period(page_of):
    rows = nowcast_rows(
        {"week": WEEK_BEFORE} | OFF,
        {"week": WEEK_BEFORE, "campaign": "Ended"},
        {},
        {"campaign": "Brand", "cost": 900, "roas": 3.5},
        {"campaign": None, "clicks": 20, "expected_conversions": 0.4} | OFF,
        {"campaign": ""} | EARLY,
        {"campaign": "Post"} | dict.fromkeys([*COSTS, *RETURNS]) | UNKNOWN,
        {"campaign": "Radio", "clicks": 0, "cost": 9} | UNKNOWN,
        {"campaign": None, "week": None, "clicks": 0, "cost": None},
    )
    page = page_of(rows, horizon=7 * 86400, warnings=["The log is <young>."])
    assert shelves_of(page) == {
        "on": ["Brand", "Sofas"],
        "off": ["no campaign"],
        "early": ["blank campaign"],
        "unknown": ["Radio", "Post"],
    }
    text = text_of(page)
    assert (
        "For the clicks of the week of 3 November 2025, 2 campaigns are on target, 1 is off target, 1 is too early to "
        "call and 2 cannot be judged. The target is a return on ad spend (ROAS) of at least 3. Figures are as of "
        "9 November 2025, 23:59 UTC. Only conversions within 7 days of their click count. See what else to know"
    ) in text
    assert "1.00 so far 4.00 expected (3.10 to 5.00) target: at least 3 Chance of meeting it: 97%" in text
    assert text.count("It looks off target") == text.count("It has few clicks") == 1
    assert "Revenue 500.00 so far 2,000 expected (1,500 to 2,500) Its cost is not known." in text
    assert "The log is <young>." in text
    assert page.count("<tr><td") == 8
    assert "It has spend, but no clicks" in text


@pytest.mark.parametrize(
    ("figures", "card", "absent"),
    [
        (COUNTS, "Conversions 10 so far 40 expected (30 to 50)", "Spent"),
        (COUNTS | VALUES, "Revenue 500.00 so far 2,000 expected", "Spent"),
        (COUNTS | COSTS | {"cpa": None, "cpa_upper": None}, "– so far 12.50 expected (10.00 or more)", "Revenue"),
    ],
)
def test_without_a_target_there_is_no_verdict(page_of, figures, card, absent):
    text = text_of(page_of(nowcast_rows({}, {"campaign": "Lamps"}, figures=figures), roas=None))
    assert "conversions stand at 20, and about 80 are expected" in text
    assert card in text
    assert ("with the costs and a target" in text) == ("cost" not in figures)
    assert not re.search(f"--|Verdict|Not judged|{absent}", text)


def test_the_coming_weeks_have_what_is_still_to_come_with_its_range(page_of):
    weeks = [(-9, 1, 0), (-3, 50, 0), (-1, 80, 0), (0, 60, 40), (1, 0, 30), (8, 0, 2), (9, 0, 3), (10, 0, 1)]
    page = page_of(nowcast_rows({}), arrival_rows(*weeks[::-1]))
    text = text_of(page)
    assert (
        "In the rest of this week, the clicks so far should bring about 40 conversions (20 to 80) and revenue of about "
        "4,000 (2,000 to 8,000). Next week, they should bring about 30 conversions (15 to 60) and revenue of about "
        "3,000 (1,500 to 6,000). New clicks will add to this."
    ) in text
    assert "come 13 Oct 50 5,000 20 Oct 0 0 27 Oct 80 8,000 3 Nov this week 60 40 20 to 80 6,000 4,000 2,000" in text
    assert "29 Dec 2 1 to 4 200.00 100.00 to 400.00 Here" in text
    assert "About 4 more conversions should arrive after these weeks." in text
    assert '<span style="width: 60.0%"></span><span style="width: 40.0%">' in page
    assert "coming weeks" not in page_of(nowcast_rows({}))


def test_the_coming_weeks_without_a_value_bounds_or_anything_to_come(page_of):
    weeks = arrival_rows((0, 9, 0.1), (1, 0, 1), with_value=False).drop(["expected_lower"])
    text = text_of(page_of(nowcast_rows({}, figures=COUNTS), weeks, roas=None))
    assert "will probably bring no more conversions. Next week, they should bring about 1 conversion. New" in text
    assert "Revenue" not in text
    assert text_of(page_of(nowcast_rows({}), arrival_rows((-20, 9, 0)))).count("bring no more conversions") == 2


@pytest.mark.parametrize(
    ("hours", "weeks", "this_week"),
    [
        (4, [(0, 9, 1), (1, 0, 5)], "3 Nov"),  # Monday in UTC, and still Sunday in California.
        (4, [(0, 9, 0), (1, 0, 5)], "10 Nov"),
        (-4, [(0, 9, 0), (1, 1, 5)], "10 Nov"),  # Sunday in UTC, and already Monday in Japan.
        (-4, [(0, 9, 0), (1, 0, 5)], "3 Nov"),
    ],
)
def test_this_week_is_in_the_fits_time_zone(page_of, hours, weeks, this_week):
    page = page_of(nowcast_rows({}), arrival_rows(*weeks), as_of=AS_OF + hours * 3600 * 10**6)
    assert f" {this_week} this week" in text_of(page)


@pytest.mark.parametrize(
    ("as_of", "period", "start"),
    [
        ("2025-11-09 23:59", "week", None),
        ("2025-11-10 00:00", "week", date(2025, 11, 10)),
        ("2025-11-12 12:00", "week", date(2025, 11, 10)),
        ("2025-11-12 23:00", "week", None),
        ("2026-02-11 23:00", "month", date(2026, 2, 1)),
        ("2026-02-12 12:00", "month", None),
        ("2025-11-05 00:00", "quarter", date(2025, 10, 1)),
        ("2025-11-10 00:00", "quarter", None),
        ("2025-11-10 00:00", None, None),
    ],
)
@pytest.mark.parametrize("window", [86400, 30 * 86400])
def test_a_period_is_young_by_the_share_that_has_passed_on_the_logs_clock(as_of, period, start, window):
    zone = ZoneInfo("Asia/Tokyo")
    micros = int(datetime.fromisoformat(as_of).replace(tzinfo=zone).timestamp()) * 10**6
    day = young_period(Calendar(zone, 0, micros, window, window), period)
    assert (day and as_date(day)) == start


@pytest.mark.parametrize("batch_size", [1, 3])
@pytest.mark.parametrize(
    ("weeks", "verdicts", "sentence"),
    [
        ([0, 1, 2], {"on": ["Sofas"]}, "so this is about the last full week"),
        ([1, 0], {"on": ["Sofas"]}, "so this is about the last full week"),
        ([1], {"on": ["Sofas"]}, "so this is about the last full week"),
        ([0], {"off": ["Sofas"]}, "but there is no earlier one"),
    ],
)
def test_a_young_week_is_judged_only_if_there_is_no_other(local, batch_size, weeks, verdicts, sentence):
    rows = nowcast_rows(*({"week": WEEK - timedelta(7 * ago)} | ({} if ago == 1 else OFF) for ago in weeks))
    batches = rows.to_batches(batch_size)
    report = report_of(local.generate(len(batches), batches.__getitem__, rows.schema))
    report = replace(report, young_period=(WEEK - as_date(0)).days, timeline=report_of(local.from_rows(rows)).timeline)
    page = page_of_sums(report, replace(summarise(report), timeline=None))
    assert shelves_of(page) == verdicts
    assert f"The week of 3 November 2025 has hardly begun, {sentence}." in page


def parts_of(page):
    """The text above the answer, and the text below it."""
    return map(text_of, page.split('<p class="answer">'))


def test_a_broken_feed_comes_first_and_the_other_notices_follow_the_verdicts(page_of):
    notices = [
        notice(Subject.GAP, series='campaign "<b>"'),
        notice(Subject.GAP, WEEK - timedelta(3)),
        notice(Subject.LAG, series=ALL, size=0.6, is_ongoing=True),
        notice(Subject.OUTCOME, series='stage "won"'),
        notice(Subject.SURGE, size=3),
        notice(Subject.SHIFT, size=0.4, is_ongoing=True),
        notice(Subject.GIANT, days=1, size=1e6),
    ]
    above, below = parts_of(page_of(nowcast_rows({}), notices=notices, warnings=list(Notices.of(notices).warnings())))
    for part in (
        "Budget report Conversion tracking may be broken",
        'campaign "<b>" : 5% of the usual, from 3 November 2025 to 5 November 2025',
        "all clicks : 60% of the usual, since 3 November 2025",
        'stage "won"',
    ):
        assert part in above
    for part in ("An earlier gap", "31 October", "300% of", "40% of", "about 1,000,000, from a click on 3 November"):
        assert part in below
        assert part not in above
    assert not re.search("--|echnical", above + below)


@pytest.mark.parametrize(("row", "ago", "is_first"), [({}, 0, True), ({}, 30, False), (WITHHELD, 30, True)])
def test_without_periods_a_gap_comes_first_if_it_is_recent_or_a_verdict_is_withheld(local, row, ago, is_first):
    rows = nowcast_rows(row)
    report = report_of(local.from_rows(rows), notices=[notice(Subject.GAP, WEEK - timedelta(ago))])
    report = replace(report, judged=GroupTable(local.from_rows(rows.drop(["week"])), ("campaign",), None))
    above, below = parts_of(page_of_sums(report, replace(summarise(report), timeline=None)))
    assert ("may be broken" in above, "An earlier gap" in below) == (is_first, not is_first)


def test_the_notices_that_are_not_listed_are_counted_once(page_of):
    gaps = [notice(Subject.GAP, WEEK - timedelta(30 * (j % 2)), series=f"c{j}") for j in range(10, 21)]
    above, below = parts_of(page_of(nowcast_rows({}), notices=gaps))
    assert "and 3 more" in above
    assert "and 3 more" not in below


def test_warnings_that_name_flags_are_collapsed(page_of):
    stopped = "Conversions stop at about noon. Set --as-of."  # No notice replaces it.
    page = page_of(nowcast_rows({}), warnings=["Use a longer log.", stopped])
    before, collapsed, after = re.split('<details id="technical">|</details>', page)
    assert "Use a longer log." in before
    assert stopped in collapsed
    assert "--" not in text_of(before + after)


def test_quarters_are_named_and_the_latest_decides_the_charts(local):
    rows = nowcast_rows({"campaign": "Ended", "clicks": 10**6}, {}, {}).drop(["week"])
    rows = rows.append_column("quarter", pa.array([date(2025, 4, 1), date(2025, 7, 1), date(2025, 10, 1)]))
    report = replace(report_of(local.from_rows(rows), period="quarter"), as_of=AS_OF + 50 * 86400 * 10**6)
    sums = summarise(report)
    text = text_of(page_of_sums(report, sums))
    for part in ("For the clicks of Q4 2025, 1 campaign is on", "Ended Q2 2025", "Quarter by quarter"):
        assert part in text
    (axes,) = timeline_chart(sums.timeline.largest[0].rows, "quarter", words.MEASURES["roas"], 3).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["Q4 2025", "Q3 2025"]
    assert list(axes.lines[1].get_ydata()) == [4, 4]  # The line has no gap.


def test_keys_of_any_kind_and_name(page_of):
    rows = nowcast_rows({"cost": 7, "hash": b"\xff"}, {"cost": 10, "hash": None}, figures=COUNTS)
    page = page_of(rows, keys=("cost", "hash"), roas=None)
    assert sorted(shelves_of(page)["plain"]) == ["cost 10 · no hash", "cost 7 · \ufffd"]
    assert "Spent" not in page
    assert "the total is on target" in page_of(nowcast_rows({}).drop(["campaign"]), keys=())
    assert "no usable clicks" in page_of(nowcast_rows({"clicks": 0, "cost": None}))


def test_users_text_stays_text_and_the_page_needs_no_network(local):
    odd = ["</script><script>x</script>", '" onclick="x {{7*7}} $\\frac$']
    rows = nowcast_rows({"<b>": odd[0]}, {"<b>": odd[1], "cost": 9})
    page = budget_page(report_of(local.from_rows(rows), keys=("<b>",)))
    assert shelves_of(page) == {"on": odd}
    assert page.count("<script") == page.count("</script") == 1
    assert page.count("<img") == 2
    assert not re.search(r'<b></button>|" onclick|(src|href)="(?!data:|#)|https?:', page)


class Watched:
    """A table that notes its passes, and cannot be collected."""

    def __init__(self, table, passes):
        self.table, self.passes, self.schema = table, passes, table.schema

    def __getattr__(self, name):
        assert name in ("select", "map", "shuffle")
        return lambda *arguments: Watched(getattr(self.table, name)(*arguments), self.passes)

    def sum(self, function):
        self.passes.append(function)
        return self.table.sum(function)


def test_each_distinct_table_is_read_once(local):
    passes = []
    report = report_of(Watched(local.from_rows(nowcast_rows({})), passes))
    summarise(report)
    assert len(passes) == 1
    whole = GroupTable(Watched(local.from_rows(nowcast_rows({}).drop(["week"])), passes), ("campaign",), None)
    report = replace(report, groups=whole, judged=replace(whole))
    assert "For all clicks so far, 1 campaign is on target." in budget_page(report)
    assert len(passes) == 3


def test_a_hundred_thousand_groups_make_a_small_page_with_the_largest(local):
    size = 100_000
    cost = np.random.default_rng(0).permutation(size) + 1.0
    columns = {name: np.full(size, float(value)) for name, value in EVERYTHING.items() if name not in JUDGED}
    columns |= {"campaign": [f"c{c:.0f}" for c in cost], "cost": cost, "caveat": pa.repeat("A caveat. " * 15, size)}
    columns["verdict"] = np.array([each["verdict"] for each in (OFF, EARLY, EARLY, JUDGED)])[cost.astype(int) % 4]
    weeks = [pa.table(columns | {"week": pa.repeat(week, size)}) for week in (WEEK_BEFORE, WEEK)]
    steady = nowcast_rows(*({"week": WEEK - timedelta(7 * j), "cost": 30_000} for j in range(1, 71)))
    table = local.from_rows(pa.concat_tables([*weeks, steady.select(weeks[0].schema.names)]))

    report = report_of(table)
    sums = summarise(report)
    first, second = sums.timeline.largest[:2]  # No week of the first is large, but its total is.
    assert first.rows["key0"].to_pylist() == ["Sofas"] * 60
    assert first.rows["period"].to_pylist()[-1] == WEEK_BEFORE
    assert second.rows["key0"].to_pylist() == ["c100000"] * 2
    page = page_of_sums(report, replace(sums, timeline=replace(sums.timeline, largest=[first, second])))
    assert len(page.encode()) < 550_000
    assert shelves_of(page)["off"] == [f"c{size - 4 * j}" for j in range(12)]
    for part in (
        "25,000 campaigns are on target, 25,000 are off target and 50,000 are too early to call",
        "Not shown: 49,988 more",
        "Only 500 of the 200,070 rows are here",
        "can export them all",
        "Of 100,001 campaigns",
        "only the latest 60 weeks",
    ):
        assert part in text_of(page)

    # Without a shuffle, the periods meet in the sum of the batches.
    apart = summarise(replace(report, timeline=GroupTable(local.from_rows(steady), ("campaign",), "week")))
    assert (apart.judged, apart.groups) == (sums.judged, sums.groups)


def test_a_chart_is_not_flattened_by_a_young_cpa_and_breaks_at_a_gap():
    weeks = [date(2025, 10, 6), WEEK_BEFORE, WEEK]
    rows = nowcast_rows({"cpa": 12}, {"cpa": 9000}, {"cpa": None, "cpa_upper": None})
    (axes,) = timeline_chart(rows.append_column("period", pa.array(weeks)), "week", words.MEASURES["cpa"], 15).axes
    target, expected, seen = (list(line.get_ydata()) for line in axes.lines)
    assert target == [15, 15]
    np.testing.assert_equal([expected, seen], [[12.5, np.nan, 12.5, 12.5], [12, np.nan, 9000, np.nan]])
    assert axes.collections[0].get_segments()[-1][1, 1] == axes.get_ylim()[1] < 40


def test_numbers_claim_no_more_than_is_known():
    assert [words.percent(p) for p in (0, 0.004, 0.5, 0.996)] == ["under 1%", "under 1%", "50%", "over 99%"]
    assert words.percent(1, is_exact=True) == "100%"
    assert list(map(words.amount, (0, 0.0042, 3, -12345.6))) == ["0", "0.0042", "3.00", "-12,346"]
