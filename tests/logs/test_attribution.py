"""``attribution``: against a plain loop, as of the moment, and on visitors who come back."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import START, assert_same_fit, table_of

import convprob_spark
from convprob_spark import InputError
from convprob_spark.durations import DAY, MICROS
from convprob_spark.estimator.steps.fit import fit as fit_log
from convprob_spark.events.click_log import ClickLog
from convprob_spark.events.columns.raw import Columns
from convprob_spark.events.spec import Attribution, LogSpec
from convprob_spark.io.sources import Inputs, Source
from convprob_spark.workflows.fit import open_log
from convprob_spark.workflows.options import FitOptions

RULES = "every", "last-click", "first-click"
END = START + 16 * DAY
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def joined(backend, clicks, sales, rule, window, as_of=None):
    """Each click's delay, and the time until it is followed, in seconds."""
    attribution = Attribution(rule, window * MICROS, as_of and as_of * MICROS)
    spec = LogSpec("time", "time", key="id", attribution=attribution)
    tables = (table_of(backend, pa.table({name: rows[name].to_numpy() for name in rows})) for rows in (clicks, sales))
    events = ClickLog.open(*tables, spec, Columns(("row",))).events().collect().to_pandas().set_index("n0").sort_index()
    return events.reindex(columns=["delay", "followed"]) / MICROS


def plain_loop(clicks, sales, rule, window):
    """The delay of each key and click time that gets a conversion."""
    delays, times = {}, clicks.groupby("id").time.agg(list)
    for key, sale in sales.dropna().itertuples(index=False):
        eligible = sorted(time for time in times.get(key, []) if sale - window <= time <= sale)
        for time in {"every": eligible, "last-click": eligible[-1:], "first-click": eligible[:1]}[rule]:
            delays[key, time] = min(sale - time, delays.get((key, time), np.inf))
    return delays


def crowded(seed):
    """So few moments that many clicks tie with each other, with conversions, and with the window's edge."""
    random = np.random.default_rng(seed)

    def rows(count):
        key = random.integers(0, 100, count) ** 2 // 40
        return pd.DataFrame({"id": np.where(key == 1, np.nan, key), "time": START + random.integers(0, 20, count)})

    return rows(600).assign(row=range(600)), rows(300)


@pytest.mark.parametrize("rule", RULES)
def test_credit_goes_where_a_plain_loop_puts_it(local, rule):
    for seed in range(8):
        clicks, sales = crowded(seed)
        found, expected = joined(local, clicks, sales, rule, 4), plain_loop(clicks, sales, rule, 4)
        credited = clicks.assign(delay=found.delay)[found.delay <= 4]
        assert {(key, time): delay for key, time, _, delay in credited.itertuples(index=False)} == expected
        tied = sum(pair in expected for pair in zip(clicks.id, clicks.time, strict=True))
        assert len(credited) == (tied if rule == "every" else len(expected)) and tied > len(expected)
        shuffled = joined(local, clicks.sample(frac=1, random_state=seed), sales[::-1], rule, 4)
        pd.testing.assert_frame_equal(shuffled, found)


def test_either_engine_leaves_one_click_of_each_key_in_play(backend, local):
    clicks, sales = crowded(0)
    found = joined(backend, clicks, sales, "last-click", 4)
    pd.testing.assert_frame_equal(found, joined(local, clicks, sales, "last-click", 4))
    keyed = clicks.assign(followed=found.followed).dropna(subset="id")
    assert keyed[keyed.followed.isna()].set_index("id").time.to_dict() == keyed.groupby("id").time.max().to_dict()
    assert keyed.groupby("id").followed.sum().equals(keyed.groupby("id").time.agg(np.ptp).astype(float))


def test_a_conversion_with_a_date_alone_goes_to_that_days_last_click_by_the_as_of(local):
    times = ["2024-03-01 10:00:01", "2024-03-02 09:00:01", "2024-03-02 15:00:01", "2024-03-03 00:00:00"]
    clicks = pd.DataFrame({"id": 1, "time": times, "row": range(4)})
    sales, noon = pd.DataFrame({"id": [1], "time": "2024-03-02"}), int(pd.Timestamp("2024-03-02 12:00").timestamp())
    assert joined(local, clicks, sales, "last-click", 9 * DAY).delay.dropna().to_dict() == {2: 0}
    assert joined(local, clicks, sales, "last-click", 9 * DAY, noon).delay.dropna().to_dict() == {1: 0}


def test_a_key_with_a_million_rows(local):
    clicks = pd.DataFrame({"id": 0, "time": START + np.arange(800_000) // 2 * 4, "row": range(800_000)})
    sales = pd.DataFrame({"id": 0, "time": START + np.arange(200_000) * 8 + 1})
    assert joined(local, clicks, sales, "last-click", DAY).delay.value_counts().to_dict() == {1: 200_000}


def visitors(count, seed):
    """After each click, a visitor may buy or come back, whichever is first. Display's visitors come back most."""
    random, clicks, sales = np.random.default_rng(seed), [], []
    visitor, time = np.arange(count), random.integers(START - 10 * DAY, END + 3 * DAY, count)
    while len(visitor):
        is_display = random.random(len(visitor)) < 0.4
        clicks.append(pd.DataFrame({"id": visitor, "time": time, "campaign": np.where(is_display, "display", "brand")}))
        buys, returns = (
            np.where(random.random(len(time)) < chance, time + 1 + random.exponential(mean, len(time)) // 1, np.inf)
            for chance, mean in ((np.where(is_display, 0.3, 0.5), 3 * DAY), (np.where(is_display, 0.8, 0.4), 2 * DAY))
        )
        sales.append(pd.DataFrame({"id": visitor, "time": buys})[buys < returns])
        visitor, time = visitor[returns < buys], returns[returns < buys].astype(np.int64)
    return pd.concat(clicks, ignore_index=True).query(f"time >= {START}"), pd.concat(sales, ignore_index=True)


def fit(clicks, sales, rule="last-click", **options):
    names = {"click_time": "time", "conversion_time": "time", "key": "id", "categorical": "campaign"}
    return convprob_spark.fit(clicks, conversions=sales, attribution=rule, window="10d", **names | options)


CLICKS, SALES = visitors(2000, 0)


@pytest.mark.parametrize("rule", RULES[1:])
def test_deleting_everything_after_the_as_of_changes_nothing(rule):
    results = []
    for clicks, sales in (CLICKS, SALES), (CLICKS[CLICKS.time <= END], SALES[SALES.time <= END]):
        model, given = fit(clicks, sales, rule, as_of=END), {"conversions": sales, "as_of": END}
        scored = model.score(clicks, **given).query(f"time <= {END}")
        results.append((model.summary.to_dict(), scored, model.nowcast(clicks, **given)))
    assert_same_fit(results[0][0], results[1][0])
    for whole, cut in zip(results[0][1:], results[1][1:], strict=True):
        pd.testing.assert_frame_equal(whole, cut)


def last_click_totals(count, seed):
    """By campaign, the pending conversions of the nowcast and of the scores, and those that came."""
    clicks, sales = visitors(count, seed)
    last = clicks.sort_values("time").drop_duplicates("id", keep="last").merge(sales, on="id", suffixes=("", "_sale"))
    came = last[(last.time <= END) & (last.time_sale > END) & (last.time_sale - last.time <= 10 * DAY)]
    clicks, given = clicks[clicks.time <= END], {"conversions": sales[sales.time <= END], "as_of": END}
    model = fit(clicks, given["conversions"], as_of=END)
    pending = model.nowcast(clicks, "campaign", **given).set_index("campaign").pending
    scored = model.score(clicks, **given).groupby("campaign").p_pending.sum()
    return pd.DataFrame({"nowcast": pending, "scores": scored, "came": came.groupby("campaign").size()})


def test_the_last_click_nowcast_is_unbiased_on_visitors_who_come_back():
    totals = last_click_totals(170_000, 0)
    for estimate in "nowcast", "scores":
        assert totals[estimate].sum() == pytest.approx(totals.came.sum(), rel=0.03)
        assert list(totals[estimate]) == pytest.approx(list(totals.came), rel=0.08)


def test_a_followed_click_has_nothing_pending_and_the_others_carry_its_share(convprob_local, tmp_path):
    model = fit(CLICKS, SALES)
    scored = model.score(CLICKS, conversions=SALES)
    is_followed = scored.time < scored.groupby("id").time.transform("max")
    assert set(scored.p_pending[is_followed]) == {0}
    summary = model.summary.to_dict()
    assert scored.p_pending.sum() == pytest.approx(summary["expected_conversions"] - summary["conversions"])
    assert not any("duplicate" in warning for warning in summary["warnings"])

    # Other events follow no click, and a range of clicks still sees those after it.
    events = pd.concat([CLICKS.assign(kind="click"), SALES.assign(kind="sale", campaign="brand")])
    events.to_csv(path := tmp_path / "events.csv")
    fit(path, path, where="kind = 'click'", conversion_where="kind = 'sale'", engine="local").save(tmp_path / "model")
    first, until = CLICKS.time.max() - 8 * DAY, CLICKS.time.max() - DAY
    flags = "--input", path, "--conversions", path, "--clicks-from", first, "--clicks-until", until
    convprob_local("score", "--model", tmp_path / "model", *flags, "--output", tmp_path / "scores.csv")
    found = pd.read_csv(tmp_path / "scores.csv")
    assert len(found) == events.time.between(first, until - 1).sum()
    assert found.p_pending.isna().equals(found.kind == "sale")
    assert sorted(found.p_pending.dropna()) == pytest.approx(
        sorted(scored.p_pending[scored.time.between(first, until - 1)])
    )


def test_shared_credit_is_warned_of_with_both_counts():
    one, every = (len(plain_loop(CLICKS, SALES, rule, 10 * DAY)) for rule in ("last-click", "every"))
    (warning,) = (text for text in fit(CLICKS, SALES, "every").summary.to_dict()["warnings"] if "duplicate" in text)
    assert f"{one:,} conversions count as {every:,}" in warning
    assert "--attribution last-click" in warning


def test_a_rule_needs_a_key_and_must_be_known():
    with pytest.raises(InputError, match='`attribution="first-click"` needs the conversions as events'):
        fit(CLICKS, None, "first-click", key=None, conversion_time="sale")
    with pytest.raises(InputError, match="every, last-click, first-click"):
        fit(CLICKS, SALES, "linear")


def test_a_wide_model_carries_the_pending_conversions_too(local):
    clicks = CLICKS.assign(page=np.arange(len(CLICKS)) % 20)
    options = FitOptions("time", "time", key="id", categorical=["campaign", "page"], attribution="last-click")
    inputs = Inputs(*(Source(local.table(pa.Table.from_pandas(rows))) for rows in (clicks, SALES)))
    exact, wide = (
        fit_log(open_log(local, inputs, options), replace(options.settings(), max_exact_terms=n)) for n in (99, 8)
    )
    assert wide.covariance is None
    np.testing.assert_allclose(wide.in_play.coefficients, exact.in_play.coefficients, atol=0.03)


def test_a_log_whose_windows_have_all_closed_has_no_clicks_in_play():
    model = fit(CLICKS, SALES, as_of=int(CLICKS.time.max()) + 11 * DAY)
    with pytest.warns(UserWarning, match="pending conversions are too few"):
        scored = model.score(CLICKS, conversions=SALES)
    assert set(scored.p_pending[scored.time < scored.groupby("id").time.transform("max")]) == {0}
    assert 0 < scored.p_pending.sum() < fit(CLICKS, SALES).score(CLICKS, conversions=SALES).p_pending.sum()
