"""The notebooks as plain scripts, and with widgets."""

import re
import runpy
from types import SimpleNamespace

import pytest
from support import PROJECT, assert_same_fit, fit_local, make_log, to_spark

from convprob_spark import ConversionModel

LOG = make_log(1500)
COLUMNS = {"click_time": "click", "conversion_time": "sale", "numeric": "price,visits"}


def run(name, **given):
    path = PROJECT / "notebooks" / f"{name}.py"
    assert path.read_text().startswith("# Databricks notebook source\n")
    return runpy.run_path(str(path), given)


def test_the_quick_start_finds_the_true_rates(spark, monkeypatch, capsys):
    monkeypatch.setenv("CONVPROB_ROWS", "50000")
    run("quick_start")
    rows = re.findall(r"\|\s*\d\|" + r"\s*([\d.]+)\|" * 3, capsys.readouterr().out)
    assert len(rows) == 5
    for seen, adjusted, true in (map(float, row) for row in rows):
        assert seen < adjusted == pytest.approx(true, abs=0.015)


@pytest.mark.delta
def test_the_production_fit_with_widgets(spark, tmp_path):
    to_spark(spark, LOG).write.format("delta").saveAsTable("notebook_clicks")
    values = COLUMNS | {"input": "table:notebook_clicks", "history": "table:fits", "model": str(tmp_path / "model")}
    widgets = SimpleNamespace(text=values.setdefault, get=values.get)
    run("production_fit", dbutils=SimpleNamespace(widgets=widgets))
    assert_same_fit(ConversionModel.load(values["model"]).summary.to_dict(), fit_local(LOG))
    assert spark.table("fits").count() == 1


def test_the_backtest_shows_its_report(spark, tmp_path, monkeypatch):
    LOG.to_parquet(tmp_path / "log.parquet")
    values = COLUMNS | {"input": tmp_path / "log.parquet", "report": tmp_path / "report", "steps": 2, "splits": 2}
    for name, value in values.items():
        monkeypatch.setenv(f"CONVPROB_{name.upper()}", str(value))
    shown = []
    run("backtest", displayHTML=shown.append)
    assert "<h1>Backtest</h1>" in shown[0]


@pytest.mark.classic
def test_both_learners_find_the_true_rate_from_the_labels(spark, monkeypatch):
    monkeypatch.setenv("CONVPROB_ROWS", "40000")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    rates = run("train_on_labels")["rates"]
    assert rates["seen"] < 0.87 * rates["true"]
    assert [rates["LightGBM"], rates["XGBoost"]] == pytest.approx([rates["true"]] * 2, rel=0.03)
