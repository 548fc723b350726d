"""``report=`` writes the page of ``nowcast --report``."""

import re

import pandas as pd
import pytest
from support import PROJECT, to_spark

import convprob_spark
from convprob_spark import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODEL = PROJECT / "tests/pinned/a1179c2/models/value"
LOG = pd.read_csv(PROJECT / "tests/pinned/a1179c2/log.csv")
LOG.loc[600, "price"] = float("inf")  # This row is set aside, and the page must say so.


@pytest.fixture
def commands_page(convprob_local, tmp_path):
    LOG.to_parquet(log := tmp_path / "log.parquet")
    flags = "--by", "campaign", "--cost", "cost", "--target-roas", 2, "--report", tmp_path / "command.html"
    convprob_local("nowcast", "--model", MODEL, "--input", log, *flags)
    return (tmp_path / "command.html").read_text(encoding="utf-8")


def test_a_model_writes_the_commands_page_and_returns_the_table(commands_page, tmp_path):
    model, page = convprob_spark.load(MODEL), tmp_path / "page.html"
    page.write_text("an earlier page")
    with pytest.raises(InputError, match=r"`report` .* exists. Pass `overwrite=True`"):
        model.nowcast(LOG, report=page)
    assert page.read_text() == "an earlier page"
    table = model.nowcast(LOG, "campaign", cost="cost", target_roas=2, report=page, overwrite=True)
    pd.testing.assert_frame_equal(table, model.nowcast(LOG, "campaign", cost="cost", target_roas=2))
    assert page.read_text(encoding="utf-8") == commands_page
    assert "set_aside" in commands_page


def test_a_stage_writes_the_commands_page_and_returns_the_table(commands_page, spark, tmp_path, nothing_stays_cached):
    model, page = convprob_spark.ConversionModel.load(str(MODEL)), tmp_path / "page.html"
    clicks = to_spark(spark, LOG)
    table = model.nowcast(clicks, "campaign", cost="cost", targetRoas=2, report=page)
    assert sum(row.clicks for row in table.collect()) == len(LOG) - 1
    images = re.compile(r'base64,[^"]*')  # The ids in a chart depend on the last bits of the sums.
    assert images.sub("", page.read_text(encoding="utf-8")) == images.sub("", commands_page)
    with pytest.raises(InputError, match=r"`report` .* exists. Pass `overwrite=True`"):
        model.nowcast(clicks, report=page)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"report": "log.csv", "overwrite": True}, "`report` .* overlaps the input"),
        ({"report": "spend.csv", "overwrite": True, "spend": "spend.csv"}, "`report` .* overlaps the input"),
        ({"report": "folder"}, "`report` .* is not a file"),
        ({"report": True}, '`report` is "True". Give a path'),
        ({"report": "page.html", "overwrite": "no"}, "Give True or False"),
        ({"report": "page.html", "by": "nothing"}, "no column"),
    ],
)
def test_a_refused_call_writes_nothing(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG.to_csv("log.csv", index=False)
    (tmp_path / "spend.csv").write_text("date,cost\n2023-12-01,5\n")
    (tmp_path / "folder").mkdir()
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    with pytest.raises(InputError, match=message):
        convprob_spark.load(MODEL).nowcast(tmp_path / "log.csv", **arguments)
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before
