"""``--outages``: how the table is read, and that it reaches the fit, the nowcast and the backtests."""

import json
import os
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
from support import to_spark

import convprob_spark
from convprob_spark import InputError, Model
from convprob_spark.api.model import trained_of
from convprob_spark.events.blocks.raw import NEVER
from convprob_spark.events.outages import ONGOING, Outage, affected
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import Inputs, open_source
from convprob_spark.workflows import fit as fit_workflow
from convprob_spark.workflows import nowcast as nowcast_workflow
from convprob_spark.workflows.options import FitOptions

TIMES = {"click_time": "click", "conversion_time": "sale", "window": "3d"}
FLAGS = ["--click-time", "click", "--conversion-time", "sale", "--window", "3d"]
OF_SHOP_3 = "start,end,Shop\n2025-03-10,2025-03-11,3.0\n"


def here(name):
    """Spark does not follow the tests into their folder, so its paths must be absolute."""
    return os.path.abspath(name)


def micros(time):
    return pd.Timestamp(time).value // 1000


def make_log(rows=1500):
    rng = np.random.default_rng(0)
    click = pd.Timestamp("2025-03-01") + pd.to_timedelta(rng.integers(0, 20 * 86400, rows), "s")
    sale = click + pd.to_timedelta(rng.exponential(40_000, rows).round(), "s")
    shop, channel = rng.choice([3, 4], rows), rng.choice(["paid search", "mail", None], rows)
    return pd.DataFrame({"click": click, "sale": sale.where(rng.random(rows) < 0.3), "shop": shop, "channel": channel})


LOG = make_log()
SHOP_3 = Outage(micros("2025-03-10"), micros("2025-03-12"), {"shop": "3"})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG.to_csv(here("log.csv"), index=False)


@pytest.fixture
def nowcasts(monkeypatch):
    """Each nowcast's declared outages, with the number of clicks that each affects."""
    calls, run = [], nowcast_workflow.run_nowcast

    def spy(model, events, *others):
        (batch,) = events.collect().combine_chunks().to_batches()
        calls.append([(outage, rows.sum()) for outage, rows in affected(model.fitted.metadata.outages, batch)])
        return run(model, events, *others)

    monkeypatch.setattr(nowcast_workflow, "run_nowcast", spy)
    return calls


def write(text):
    with open(here("outages.csv"), "w") as file:
        file.write(text)
    return here("outages.csv")


def declared(model):
    return tuple(outage for outage in trained_of(model).fitted.metadata.outages if outage.is_declared)


def fit(outages, **options):
    return convprob_spark.fit(LOG, outages=outages, **TIMES, **options)


def test_each_click_gets_the_time_until_its_next_outage(backend):
    text = "start,end,shop,channel\n2025-03-18,,,\n2025-03-10,2025-03-11,3.0, paid\u00a0search\n"
    clicks, outages = (open_source(backend, path, ReadOptions()) for path in (here("log.csv"), write(text)))
    log = fit_workflow.open_log(backend, Inputs(clicks, None, outages), FitOptions(**TIMES))
    until = log.blocks.sum(lambda block: list(zip(block.click.tolist(), block.until.tolist(), strict=True)))
    log.blocks.release()
    click = LOG.click.map(micros)
    is_hit = (LOG.shop == 3) & (LOG.channel == "paid search") & (click < SHOP_3.end)
    expected = (np.where(is_hit, SHOP_3.start, micros("2025-03-18")) - click).clip(lower=0)
    assert sorted(until) == sorted(zip(click, expected, strict=True))
    assert [outage.end for outage in log.outages] == [ONGOING, SHOP_3.end]


def test_a_click_after_every_outage_has_none_ahead(local):
    clicks, outages = (open_source(local, path, ReadOptions()) for path in (here("log.csv"), write(OF_SHOP_3)))
    log = fit_workflow.open_log(local, Inputs(clicks, None, outages), FitOptions(**TIMES))
    assert (
        log.blocks.sum(lambda block: (block.until == NEVER).sum())
        == ((LOG.shop == 4) | (LOG.click >= "2025-03-12")).sum()
    )


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        ("2025-03-10", "2025-03-10", "2025-03-10 23:00"),
        ("2025-03-10", "2025-03-30", "2025-03-30 22:00"),
        ("10 March 2025", "11 March 2025", "2025-03-11 23:00"),
        ("2025-03-10", "2025-03-12 00:00", "2025-03-11 23:00"),
        ("2025-03-10", "2025-03-12T00:00Z", "2025-03-12"),
        (1741561200, 1741734000, "2025-03-11 23:00"),
        (date(2025, 3, 10), date(2025, 3, 11), "2025-03-11 23:00"),
        (pd.Timestamp("2025-03-10"), pd.Timestamp("2025-03-12"), "2025-03-11 23:00"),
        ("2025-03-10", "9999-12-31", None),
        (pd.Timestamp("2025-03-10"), pd.NaT, None),
    ],
)
def test_times_are_in_the_logs_zone_and_a_date_includes_its_day(start, end, expected):
    model = fit(pd.DataFrame({"Start": [start], "End": [end]}), timezone="Europe/Paris")
    assert declared(model) == (Outage(micros("2025-03-09 23:00"), micros(expected) if expected else ONGOING),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end\nsoon,2025-03-11\n", 'Row 1 of `outages` has the start "soon", which is not a time. Write it'),
        ("start,end\n2025-03-10,2025-03-11\n2025-03-12,later\n", 'Row 2 .* the end "later"'),
        ("start,end\n03/04/2025,05/04/2025\n", "day and month cannot be told apart"),
        ("start,end\n2025-03-12,2025-03-10\n", "not after its start"),
        ("start,end\n,2025-03-10\n", "has no start"),
        ("start,end,shops\n2025-03-10,,3\n", 'no column "shops". The nearest: "shop".* must be columns of the clicks'),
        ("start,shop\n2025-03-10,3\n", 'no column "end"'),
        ("from,end\n2025-03-10,2025-03-11\n", 'no column "start"'),
        ("start,end\n2025-03-10,2025-03-11\n2025-03-12,2025-03-13,3\n2025-03-14,2025-03-15\n", "malformed line"),
        ("start,end,shop\n2025-03-10,2025-03-11,3\n2025-03-14\n", "malformed line"),
    ],
)
def test_a_bad_table_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        fit(write(text))


@pytest.mark.parametrize("row", ["2025-03-10,,Mail", "20250310,20250311,"])
def test_an_outage_that_matches_no_click_is_named(convprob, row):
    outages = write(f"start,end,channel\n2025-03-12,2025-03-12,(missing)\n{row}\n")
    summary = json.loads(
        convprob(
            "fit", "--input", here("log.csv"), *FLAGS, "--outages", outages, "--output", here("model"), "--json"
        ).stdout
    )
    assert any(warning.startswith("No click matches 1 of the declared") for warning in summary["warnings"])


def test_a_nowcast_inherits_the_outages_or_replaces_them(convprob, nowcasts):
    convprob("fit", "--input", here("log.csv"), *FLAGS, "--outages", write(OF_SHOP_3), "--output", here("model"))
    convprob("nowcast", "--input", here("log.csv"), *FLAGS, "--outages", here("outages.csv"))
    convprob("nowcast", "--model", here("model"), "--input", here("log.csv"))
    for text in "start,end,channel\n2025-03-10,,(missing)\n", "start,end\n":
        convprob("nowcast", "--model", here("model"), "--input", here("log.csv"), "--outages", write(text))
    shop, unnamed = (SHOP_3, (LOG.shop == 3).sum()), Outage(SHOP_3.start, ONGOING, {"channel": None})
    assert nowcasts == [[shop], [shop], [(unnamed, LOG.channel.isna().sum())], []]


def test_frames_keep_the_grouping_columns_through_a_join_and_a_history(nowcasts):
    clicks, sales = LOG.drop(columns="sale").reset_index(), LOG[["sale"]].dropna().reset_index()
    model = convprob_spark.fit(
        clicks, conversions=sales, key="index", user="channel", outages=write(OF_SHOP_3), **TIMES
    )
    model.nowcast(clicks, conversions=sales)
    with pytest.raises(InputError, match='an outage in some levels of "shop"'):
        model.nowcast(clicks.drop(columns="shop"), conversions=sales)
    model.nowcast(clicks.drop(columns="shop"), conversions=sales, outages=pd.DataFrame(columns=["start", "end"]))
    assert nowcasts == [[(SHOP_3, (LOG.shop == 3).sum())], []]
    assert "p_pending" in model.score(clicks.drop(columns="shop"), conversions=sales)


def test_a_nowcast_keeps_the_outages_that_the_fit_found(monkeypatch):
    trained, found = trained_of(fit(None)), replace(SHOP_3, is_declared=False)
    metadata = replace(trained.fitted.metadata, outages=(SHOP_3, found))
    model = Model(replace(trained, fitted=replace(trained.fitted, metadata=metadata)))
    seen, run = [], nowcast_workflow.run_nowcast
    monkeypatch.setattr(nowcast_workflow, "run_nowcast", lambda *given: seen.append(given[0]) or run(*given))
    model.nowcast(LOG, outages=write("start,end\n"))
    assert seen[0].fitted.metadata.outages == (found,)


@pytest.mark.parametrize("kind", [{"nowcast": True}, {"forward": True}, {"splits": 1, "train_share": 0.5}])
def test_backtests_pass_the_outages_on(kind, nowcasts, monkeypatch):
    given, read = [], fit_workflow.read_blocks
    monkeypatch.setattr(fit_workflow, "read_blocks", lambda *rows, **more: given.append(more) or read(*rows, **more))
    convprob_spark.run_backtest(LOG, steps=1, outages=write(OF_SHOP_3), **kind, **TIMES)
    assert {each["outages"] == (SHOP_3,) for each in given} == {True}
    assert [outage for call in nowcasts for outage, _ in call] == [SHOP_3] * ("nowcast" in kind)


def test_the_stages_take_outages(spark, nowcasts):
    clicks, frame = to_spark(spark, LOG.astype({"click": str, "sale": str})), pd.read_csv(write(OF_SHOP_3))
    outages = spark.createDataFrame([(date(2025, 3, 10), date(2025, 3, 11), 3)], "start date, end date, shop int")
    stage = convprob_spark.ConversionEstimator(clickTimeCol="click", conversionTimeCol="sale", outages=outages)
    model = stage.setWindow("3d").fit(clicks)
    for given in None, frame, outages.limit(0):
        model.nowcast(clicks, outages=given)
    assert nowcasts == [[(SHOP_3, (LOG.shop == 3).sum())]] * 2 + [[]]
    with pytest.raises(InputError, match="outages is an object"):
        stage.save(here("stage"))
