"""``--known-time``: a conversion counts by its own time, and is seen from when it reached the log."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from support import to_spark

import convprob_spark
from convprob_spark import InputError

END, DAY = pd.Timestamp("2025-06-02"), pd.Timedelta(days=1)
AS_OF = END - pd.Timedelta(seconds=1)
TIMES = {"click_time": "click", "conversion_time": "sale", "known_time": "known", "window": "5d"}
FLAGS = ["--click-time", "click", "--conversion-time", "sale", "--known-time", "known", "--window", "5d"]


def make_log(known=lambda sale, rng: sale + rng.exponential(2, len(sale)), rows=4000):
    """Times are in days from ``END``. The log holds the future too."""
    rng = np.random.default_rng(0)
    click = -rng.uniform(0, 42, rows)
    sale = np.where(rng.random(rows) < 0.4, click + rng.exponential(2, rows), np.nan)
    days = pd.DataFrame({"click": click, "sale": sale, "known": known(sale, rng)})
    return days.apply(lambda column: END + pd.to_timedelta((column * 86400).round(), "s"))


def weekly(days_ago):
    return lambda sale, rng: np.ceil((sale + days_ago) / 7) * 7 - days_ago


def counts(log):
    return log.sale - log.click <= 5 * DAY


def seen(log, as_of=AS_OF):
    return counts(log) & (log.known <= as_of)


def fit(log, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return convprob_spark.fit(log, **{"as_of": AS_OF, **TIMES, **options})


def labels(model, clicks, as_of, **options):
    """Whether each click is seen to have converted."""
    return list(model.score(clicks, as_of=as_of, labels=True, **options).p_label == 1)


def table(**columns):
    """Times are in days from ``END``."""
    times = {
        name: END + pd.Series(columns[name]) * DAY + DAY / 24 for name in ("click", "sale", "known") if name in columns
    }
    return pd.DataFrame(columns | times)


LOG = make_log()


@pytest.fixture(scope="module")
def model():
    return fit(LOG)


@pytest.mark.parametrize("is_joined", [False, True])
def test_the_commands_see_a_conversion_once_it_is_known(convprob, is_joined, tmp_path):
    joined = ["--conversions", str(tmp_path / "sales.csv"), "--key", "index"] * is_joined
    log = LOG.reset_index()
    log[["index", "click"] if joined else log.columns].to_csv(str(tmp_path / "log.csv"), index=False)
    log.dropna().to_csv(tmp_path / "sales.csv", index=False)
    given = ["--input", str(tmp_path / "log.csv"), "--as-of", AS_OF.isoformat(), *joined]
    summary = json.loads(convprob("fit", *given, *FLAGS, "--output", str(tmp_path / "model"), "--json").stdout)
    assert (summary["conversions"], summary["window_seconds"]) == (seen(LOG).sum(), 5 * 86400)
    assert 8 <= summary["lag_allowance_seconds"] / 86400 <= 10
    convprob("nowcast", "--model", str(tmp_path / "model"), *given, "--output", str(tmp_path / "days.csv"))
    assert pd.read_csv(str(tmp_path / "days.csv")).conversions.sum() == seen(LOG).sum()
    convprob("score", "--model", str(tmp_path / "model"), *given, "--labels", "--output", str(tmp_path / "scores.csv"))
    assert list(pd.read_csv(str(tmp_path / "scores.csv")).sort_values("index").p_label == 1) == list(seen(LOG))


@pytest.mark.parametrize("known", [lambda sale, rng: sale + rng.exponential(2, len(sale)), weekly(0.4), weekly(6.4)])
def test_the_last_week_is_unbiased(known):
    log = make_log(known, 40_000)
    shown = log.assign(sale=log.sale.where(log.known < END), known=log.known.where(log.known < END))
    weeks = fit(shown).nowcast(shown, "week", as_of=AS_OF)
    assert weeks.conversions.sum() == seen(log).sum()
    assert weeks.expected_conversions.iloc[-1] == pytest.approx(counts(log)[log.click >= END - 7 * DAY].sum(), rel=0.04)


@pytest.mark.parametrize("log", [LOG, make_log(weekly(3.4))])
def test_nothing_known_after_the_as_of_changes_the_fit(log):
    shown = log.assign(sale=log.sale.where(log.known < END))
    whole, cut = (fit(each, as_of=AS_OF).summary.to_dict()["expected_conversions"] for each in (log, shown))
    assert whole == pytest.approx(cut)


def test_odd_known_times(model):
    rows = table(click=[0] * 5, sale=[1, 1, 4, 6, 4], known=[np.nan, 0.5, 7, 6, 50])
    assert labels(model, rows, END + 0.9 * DAY) == [False] * 5
    assert labels(model, rows, END + 6.5 * DAY) == [True, True, False, False, False]
    assert labels(model, rows, END + 49 * DAY) == [True, True, True, False, False]
    assert labels(model, rows, END + 51 * DAY) == [True, True, True, False, True]


def test_a_date_takes_the_conversions_time_of_day(model):
    rows = table(click=[0, 0], sale=[0.5, 0.5]).assign(known=["2025-06-02", "2025-06-04"])
    assert labels(model, rows, "2025-06-04 12:59") == [True, False]
    assert labels(model, rows, "2025-06-04 13:00") == [True, True]


@pytest.mark.parametrize("is_joined", [False, True])
def test_an_unreadable_known_time_is_set_aside(is_joined):
    log = LOG.astype({"known": str}).reset_index()
    log.loc[[seen(LOG).idxmax(), LOG.sale.isna().idxmax()], "known"] = "soon"
    summary = fit(log, **({"conversions": log, "key": "index"} if is_joined else {})).summary.to_dict()
    assert summary["set_aside"] == {"unreadable known time": 1}
    with pytest.raises(InputError, match='unreadable known time in column "known", for example "soon"'):
        fit(log.assign(known="soon"))


@pytest.mark.parametrize("rule", ["every", "first-click", "last-click"])
def test_a_click_converts_when_any_of_its_orders_is_known(rule):
    log = LOG.reset_index()
    model = fit(log[["index", "click"]], conversions=log, key="index", attribution=rule)
    clicks = table(index=[1, 2, 3], click=[0, 0, 0])
    sales = table(index=[1, 1, 2, 2], sale=[1, 2, 1, 6], known=[9, 3, 9, 6])
    assert labels(model, clicks, END + 7 * DAY, conversions=sales) == [True, False, False]
    assert labels(model, clicks, END + 10 * DAY, conversions=sales) == [True, True, False]
    assert labels(model, clicks, END + 10 * DAY, conversions=sales[:0]) == [False] * 3


@pytest.mark.parametrize("is_joined", [False, True])
def test_a_history_has_only_the_sales_that_were_known(is_joined):
    def joined(log):
        return {"conversions": log, "key": "index"} if is_joined else {}

    log = LOG.reset_index().assign(user=np.arange(len(LOG)) // 4)
    rows = table(index=[1, 2, 3], user=[1] * 3, click=[0, 7, 9], sale=[6, np.nan, np.nan], known=[8, np.nan, np.nan])
    scores = fit(log, user="user", **joined(log)).score(rows, **joined(rows))
    assert list(scores.user_has_converted) == [False, False, True]


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (lambda sale, rng: np.maximum(sale + 0.1, -20.5), "late and in bulk, as on 2025-05-12"),
        (lambda sale, rng: np.where(rng.random(len(sale)) < 0.3, weekly(3.4)(sale, rng), sale), "late and in bulk"),
        (lambda sale, rng: weekly(3.4)(sale + rng.exponential(4, len(sale)), rng), "late and in bulk"),
        (lambda sale, rng: np.where(sale < -20, np.nan, sale + 1), "have no --known-time"),
        (lambda sale, rng: sale - 0.2, "before their own time"),
        (lambda sale, rng: sale + 32, "took longer to reach the log"),
    ],
)
def test_a_doubtful_feed_is_named(known, message):
    as_of = END + 40 * DAY if "longer" in message else AS_OF
    assert any(message in warning for warning in fit(make_log(known), as_of=as_of).summary.to_dict()["warnings"])


def test_a_log_that_was_loaded_at_once_is_one_batch():
    log = make_log(lambda sale, rng: np.where(sale < -0.5, -0.5, 7))
    summary = fit(log, as_of=None).summary
    assert summary.to_dict()["expected_conversions"] == pytest.approx(counts(log).sum(), rel=0.02)
    assert "in batches" in str(summary)


def test_a_model_of_batches_suits_its_own_as_of():
    log = make_log(weekly(3.4))
    model = fit(log)
    for call in model.nowcast, model.score:
        with pytest.warns(UserWarning, match="fit again for each as-of"):
            call(log, as_of=AS_OF - 2 * DAY)
    with pytest.raises(InputError, match="come in batches"):
        model.nowcast(log, arrivals=True)


def test_arrivals_go_by_the_known_time(model):
    days = model.nowcast(LOG, arrivals=True, as_of=AS_OF).set_index("day").conversions
    assert days[(END - DAY).date()] == (seen(LOG) & (LOG.known >= END - DAY)).sum()


def test_what_cannot_be_right_is_refused(model):
    with pytest.raises(InputError, match="`horizon` goes by a conversion's own time"):
        model.nowcast(LOG, horizon="2d")
    with pytest.raises(InputError, match='`known_time`: the log has no column "known"'):
        model.score(LOG.drop(columns="known"))
    with pytest.raises(InputError, match="neither delays nor cohorts"):
        fit(LOG, conversion_count="n", key="click")
    with pytest.raises(InputError, match="knows of no lag"):
        fit(LOG, delay_prior=fit(LOG, known_time=None))


def test_a_prior_limits_the_allowance(model):
    slower = make_log(lambda sale, rng: sale + rng.exponential(4, len(sale)))
    summaries = (each.summary.to_dict() for each in (model, fit(slower, delay_prior=model)))
    assert len({summary["lag_allowance_seconds"] for summary in summaries}) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("log", [LOG, make_log(weekly(3.4))])
def test_a_backtest_grades_what_was_not_yet_known(log):
    cells = convprob_spark.run_backtest(log, nowcast=True, steps=1, **TIMES).table
    ours = cells[cells.method == "nowcast"]
    assert ours.predicted.sum() == pytest.approx(ours.actual.sum(), rel=0.25)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [{"forward": True}, {"splits": 1, "train_share": 0.5}])
def test_a_backtest_waits_for_the_allowance(kind):
    assert len(convprob_spark.run_backtest(LOG, steps=1, **kind, **TIMES).table)
    with pytest.raises(InputError, match="longer log"):
        convprob_spark.run_backtest(LOG[LOG.click > END - 13 * DAY], **kind, **TIMES)


def test_the_stages_take_a_known_time(spark):
    clicks = to_spark(spark, LOG.astype(str))
    columns = {"clickTimeCol": "click", "conversionTimeCol": "sale", "knownTimeCol": "known"}
    model = convprob_spark.ConversionEstimator(**columns, window="5d", asOf=AS_OF).fit(clicks).setAsOf(AS_OF)
    assert model.nowcast(clicks, "month").toPandas().conversions.sum() == seen(LOG).sum()
