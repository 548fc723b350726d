"""The history that ``user`` derives: against a plain loop, and as of each click."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import START, history_by_loop, table_of

from convprob_spark.durations import DAY
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.columns.raw import HISTORY, Columns
from convprob_spark.workflows.options import FitOptions

RULES = "every", "last-click", "first-click"
COUNT, SECONDS, CONVERTED = HISTORY


def as_arrow(rows):
    return pa.table({name: pa.array(rows[name].to_numpy(), from_pandas=True) for name in rows})


def derived(backend, clicks, sales=None, **options):
    """Each click's history, under its index."""
    options = {"conversion_time": None if "conversion_delay" in options else "sale", "user": "user", **options}
    frames = [clicks.assign(row=clicks.index), sales]
    tables = [None if rows is None else table_of(backend, as_arrow(rows)) for rows in frames]
    log = ClickLog.open(*tables, FitOptions("click", **options).log_spec(), Columns(("row",)).with_history())
    events = log.events().collect().to_pandas().set_index("n0").sort_index().rename_axis(None)
    return events[["n1", "n2", "n3"]].set_axis(list(HISTORY), axis=1)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_index_type=False, check_exact=True)


def crowded(seed):
    """So few moments that many clicks tie with each other and with sales. A user has two keys."""
    random = np.random.default_rng(seed)
    user, click = random.integers(0, 100, 400) ** 2 // 60, START + random.integers(0, 12, 400)
    clicks = pd.DataFrame({"user": np.where(user == 1, np.nan, user), "key": 2 * user + random.integers(0, 2, 400)})
    clicks["click"] = np.where(random.random(400) < 0.02, np.nan, click)
    clicks["sale"] = np.where(random.random(400) < 0.3, click + random.integers(0, 5, 400), np.nan)
    clicks["weight"] = random.choice([0, 0.25, 1, 3], 400)
    sales = clicks[["user", "key"]].sample(150, replace=True, random_state=seed)
    return clicks, sales.assign(sale=START + random.integers(0, 12, 150))


@pytest.mark.parametrize("weight", [None, "weight"])
def test_the_history_is_that_of_a_plain_loop_in_any_order(local, weight):
    for seed in range(4):
        log = crowded(seed)[0]
        expected = history_by_loop(log.user, log.click, log.sale, log.get(weight))
        assert 0 < expected[CONVERTED].mean() < 1 and log.duplicated(["user", "click"]).any()
        assert_same(derived(local, log.sample(frac=1, random_state=seed), weight=weight), expected)
        delays = log.assign(delay=log.sale - log.click)
        assert_same(derived(local, delays, conversion_delay="delay", weight=weight), expected)


@pytest.mark.parametrize("key", ["user", "key"])
@pytest.mark.parametrize("rule", RULES)
def test_every_sale_of_a_users_keys_counts_whichever_click_gets_it(local, rule, key):
    for seed in range(3):
        clicks, sales = crowded(seed)
        expected = history_by_loop(clicks.user, clicks.click, clicks[key].map(sales.groupby(key).sale.min()))
        assert_same(derived(local, clicks, sales, key=key, attribution=rule, window="2s"), expected)


@pytest.mark.parametrize("options", [{}, *({"key": key, "attribution": r} for key in ("user", "key") for r in RULES)])
def test_deleting_everything_after_the_as_of_changes_nothing(local, options):
    for seed in range(3):
        (clicks, sales), as_of = crowded(seed), START + 3 + 2 * seed
        past = clicks[clicks.click <= as_of].assign(sale=clicks.sale.where(clicks.sale < as_of))
        whole = derived(local, clicks, sales if options else None, **options)
        cut = derived(local, past, sales[sales.sale < as_of] if options else None, **options)
        assert_same(cut, whole.loc[past.index])


@pytest.mark.parametrize("key", ["user", "key"])
def test_either_engine_gives_that_history(backend, key):
    clicks, sales = crowded(0)
    first = clicks[key].map(sales.groupby(key).sale.min())
    expected = history_by_loop(clicks.user, clicks.click, first, clicks.weight)
    assert_same(derived(backend, clicks, sales, key=key, weight="weight"), expected)


DATES = ["2024-03-01", "2024-03-02", "2024-03-02", "2024-03-03"]
TIMES = ["2024-03-01 10:00:01", "2024-03-02 09:00:01", "2024-03-02 23:00:01", "2024-03-03 00:00:01"]
SUMMER_TIME = ["2024-03-30", "2024-03-31", "2024-03-31", "2024-04-01"]
AN_HOUR_TWICE = ["2024-10-26T00:00:01Z", "2024-10-27T00:40:01Z", "2024-10-27T01:20:01Z", "2024-10-27T01:40:01Z"]
PARIS, DELAY = {"timezone": "Europe/Paris"}, {"conversion_delay": "sale"}


@pytest.mark.parametrize(
    ("clicks", "row", "sale", "options"),
    [
        (DATES, 1, "2024-03-02 08:30:15", {}),
        (DATES, 0, "2024-03-02", {}),
        (TIMES, 0, "2024-03-02", {}),
        (TIMES, 1, "2024-03-02", {}),
        (TIMES, 0, "2024-03-02 23:00", {}),
        (SUMMER_TIME, 1, "2024-03-31", PARIS),
        (AN_HOUR_TWICE, 0, "2024-10-27 02:30:01", PARIS),
        (DATES, 0, "3600", DELAY),
        ([pd.Timestamp(date).timestamp() for date in DATES], 0, "3600", DELAY),
        (TIMES, 0, str(int(pd.Timestamp("2024-03-02").timestamp())), {}),
        (SUMMER_TIME, 1, "0", DELAY | PARIS | {"delay_unit": "d"}),
        ([*TIMES[:3], "2024-03-03 09:00:01"], 1, "0", DELAY | {"delay_unit": "d"}),
    ],
)
def test_a_coarse_sale_is_known_only_once_it_has_surely_happened(local, clicks, row, sale, options):
    log = pd.DataFrame({"user": "u", "click": clicks, "sale": [sale if j == row else "" for j in range(4)]})
    assert list(derived(local, log, **options)[CONVERTED]) == [False, False, False, True]
    if "conversion_delay" not in options:
        assert list(derived(local, log, log, key="user", **options)[CONVERTED]) == [False, False, False, True]


def test_placeholders_early_sales_and_sales_that_do_not_count_are_no_sales(local):
    log = pd.DataFrame({"user": np.repeat(range(5), 2), "click": START + np.tile([0, DAY], 5), "won": "yes"})
    log["sale"] = [0, -1, START - 5, -1, START + 5, -1, START + 5, -1, -1, -1]
    log.loc[4, "won"] = "no"
    assert list(np.flatnonzero(derived(local, log, conversion_where="won")[CONVERTED])) == [7]
    assert list(np.flatnonzero(derived(local, log, log, key="user", conversion_where="won")[CONVERTED])) == [2, 3, 7]


def test_only_the_rows_that_meet_the_condition_are_in_a_history(local):
    log = crowded(0)[0]
    kept = log[log.key % 2 == 0]
    expected = history_by_loop(kept.user, kept.click, kept.sale).set_index(kept.index)
    assert_same(derived(local, log.assign(odd=log.key % 2), where="odd = 0"), expected)


def test_a_user_may_be_named_by_several_columns(local):
    log = crowded(0)[0].assign(site=lambda log: log.user // 10, member=lambda log: log.user % 10)
    assert_same(derived(local, log, user="site,member"), derived(local, log))


def test_a_user_with_a_million_rows(local):
    click = START + np.arange(1_000_000) // 2
    found = derived(local, pd.DataFrame({"user": 0, "click": click, "sale": np.where(click == START, START + 9, -1)}))
    assert (found[COUNT] == 2 * (click - START)).all() and (found[SECONDS][2:] == 1).all()
    assert (~found[CONVERTED]).sum() == 20
