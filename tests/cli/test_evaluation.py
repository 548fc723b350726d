import json
import re

import pandas as pd
import pytest
from support import make_log

from convprob_spark.backtest.estimators import grader as backtest
from convprob_spark.simulate.campaign import Cell
from convprob_spark.simulate.study import Study, run_replicate, tabulate

FLAGS = ["--click-time", "click", "--conversion-time", "sale", "--numeric", "price", "--categorical", "campaign"]
TIMES = ["seconds", "seconds_sd"]


def assert_self_contained(page):
    text = page.read_text()
    assert text.count('src="data:image/svg+xml') >= 3
    assert not re.search(r'(src|href)="(?!data:)|https?:|<script', text)


@pytest.mark.simulation
def test_backtest_does_not_depend_on_row_order_and_splits_copies_of_a_row(convprob, tmp_path):
    log = make_log(1000)
    copies = log.iloc[[log.click.argmax()] * 1000].assign(sale=None)
    log = pd.concat([log, copies]).astype({"sale": float})
    log.to_csv(tmp_path / "a.csv", index=False)
    log.sample(frac=1, random_state=0).to_csv(tmp_path / "b.csv", index=False)
    (tmp_path / "out").mkdir()
    command = "backtest", *FLAGS, "--steps", 3, "--splits", 3, "--train-share", 0.5, "--output", tmp_path / "out"

    result = convprob(*command, "--labels-final", "--input", tmp_path / "a.csv")
    assert result.stdout.startswith("Use ")
    assert max(map(len, result.stdout.splitlines()[1:-1])) <= 100
    assert "2 of 3 splits done" in result.stderr
    first = pd.read_csv(tmp_path / "out/results.csv").drop(columns=TIMES)
    assert first.query("estimator == 'naive'").graded_clicks.iloc[-1] == pytest.approx(1000, abs=70)
    assert_self_contained(tmp_path / "out/report.html")

    assert "--overwrite" in convprob(*command, "--input", tmp_path / "b.csv", exit_code=2).stderr
    result = convprob(*command, "--labels-final", "--input", tmp_path / "b.csv", "--overwrite", "--json")
    assert len(json.loads(result.stdout)["estimators"]) == 9
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/results.csv")[first.columns], first, atol=1e-6)


def test_a_share_too_large_for_a_task_is_fitted_distributed(convprob, tmp_path, monkeypatch):
    make_log(1000).to_parquet(tmp_path / "log.parquet")
    command = "backtest", "--input", tmp_path / "log.parquet", *FLAGS, "--steps", 1, "--splits", 1, "--select", 2
    convprob(*command, "--train-share", 0.5, "--output", tmp_path / "tasks")
    monkeypatch.setattr(backtest, "MAX_TASK_VALUES", 0)
    result = convprob(*command, "--train-share", 0.5, "--output", tmp_path / "distributed")
    assert "moments of the next" in result.stderr
    tables = (pd.read_csv(tmp_path / name / "results.csv").drop(columns=TIMES) for name in ("tasks", "distributed"))
    pd.testing.assert_frame_equal(*tables, atol=1e-6)


@pytest.mark.simulation
def test_study_gives_what_its_replicates_give_in_process(convprob, tmp_path):
    flags = "--replicates", 1, "--estimators", "naive,bias-adjusted", "--mean-delay", "2d", "--seed", 5
    printed = convprob("study", *flags, "--output", tmp_path / "out").stdout
    assert "Weibull delays of 2 days" in printed
    assert max(map(len, printed.splitlines()[:-1])) + len("piecewise-") <= 100  # With the longest estimator's name.
    found = pd.read_csv(tmp_path / "out/results.csv")
    assert len(found) == 2 * 2 * 17
    study = Study((Cell("weibull", 0.3, 2.0),), ("naive", "bias-adjusted"), 1, 5)
    expected = tabulate(study, [run_replicate(study.estimators, 5, study.cells[0], 0)]).table.drop(columns=TIMES)
    pd.testing.assert_frame_equal(found[found.delays == "weibull"].reset_index()[expected.columns], expected)
    assert_self_contained(tmp_path / "out/report.html")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("study", "--probability", "high"), "Give numbers"),
        (("study", "--probability", "1"), "from 0.001 to 0.999"),
        (("study", "--estimators", "best"), "Use one of: oracle"),
        (("study", "--replicates", "0"), "at least 1 replicate"),
        (("backtest", "--input", "log", *FLAGS, "--train-share", "10"), "between 0 and 1"),
        (("backtest", "--input", "log", *FLAGS, "--select", "0"), "from 1 to 2,000"),
    ],
)
def test_bad_flags(convprob_local, tmp_path, flags, message):
    assert message in convprob_local(*flags, "--output", tmp_path / "out", exit_code=2).stderr
