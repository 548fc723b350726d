"""The grades and the verdict, on cells that are made up."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from convprob_spark.backtest.moments import Moment
from convprob_spark.backtest.nowcast.grades import grade_cells, measures, sums_frame
from convprob_spark.backtest.nowcast.targets import CONVERSIONS, PENDING
from convprob_spark.backtest.nowcast.verdict import Evidence


def graded(actual, nowcast, lower, upper, rival=None, stage="mature"):
    actual, nowcast, lower, upper = np.array(np.broadcast_arrays(actual, nowcast, lower, upper), float)
    rival = nowcast if rival is None else rival + 0 * nowcast
    predicted = {"nowcast": nowcast, "uncorrected": 0 * nowcast, "chain-ladder": nowcast, "cape-cod": rival}
    sums = grade_cells(np.arange(len(actual)) % 7, 7, actual, predicted, lower, upper, nowcast)
    return sums_frame(sums, "age").assign(stage=stage)


def verdict(*sums, apart=7, failed=0):
    """Each stage has six moments, which are this many days apart."""
    sums = pd.concat(sums)
    moments = [Moment(day, day, day, stage) for stage in sums.stage.unique() for day in range(0, 6 * apart, apart)]
    days = {moment: range(moment.day - 6, moment.day + 1) for moment in moments}
    result = Evidence(PENDING, {CONVERSIONS: sums}, days, [Moment(0, 0, 0, "mature")] * failed).verdict(CONVERSIONS)
    return SimpleNamespace(text=result.text, **result.fields)


def covering(held, cells, pending=10, **others):
    """Exact estimates, whose intervals miss in all but ``held`` cells."""
    return graded(np.full(cells, pending), pending, np.where(np.arange(cells) < held, 0, pending + 1), 99, **others)


def test_the_measures_of_four_cells_worked_by_hand():
    sums = graded([10, 30, 0, 10], [12, 20, 2, 10], [10, 15, 1, np.nan], [16, 27, 4, np.nan])
    table = measures(sums, ["stage"]).set_index("method").drop(columns="stage")
    assert table.loc["nowcast"].to_dict() == pytest.approx(
        {"cells": 4, "actual": 50, "predicted": 44, "error": 14 / 50, "rmse": (108 / 4) ** 0.5, "bias": -6 / 50}
        | {"interval_score": (6 + 12 + 3 + 40 * (3 + 1)) / 40, "coverage": 1 / 3, "large_cells": 1, "large_coverage": 0}
    )
    assert table.loc["uncorrected", ["error", "bias"]].tolist() == [1, -1]
    assert table.loc["cape-cod", ["interval_score", "coverage"]].isna().all()


@pytest.mark.parametrize(("cells", "mean"), [(42, 3), (42, 200), (5000, 0.1)])
def test_the_true_mean_and_interval_are_seldom_faulted(cells, mean):
    """At a mean of 0.1, the uncorrected count has about half the true mean's absolute error."""
    random, bounds = np.random.default_rng(0), stats.poisson.interval(0.95, mean)
    found = [verdict(graded(random.poisson(mean, cells), mean, *bounds)) for _ in range(60)]
    assert sum(one.text.startswith("On this log, trust the nowcast. ") for one in found) >= 0.95 * len(found)


@pytest.mark.parametrize("cells", [30, 42, 1000])
def test_coverage_fails_where_the_binomial_test_does(cells):
    enough = next(k for k in range(cells) if stats.binomtest(k, cells, 0.9, alternative="less").pvalue >= 0.05)
    assert verdict(covering(enough, cells)).trust == "yes"
    assert verdict(covering(enough - 1, cells)).trust == "estimates-only"


def test_moments_that_share_click_days_are_less_evidence():
    assert [verdict(covering(33, 42), apart=days).trust for days in (7, 3, 1)] == ["estimates-only", "yes", "unknown"]


def test_small_cells_do_not_hide_the_misses_in_large_ones():
    found = verdict(covering(2000, 2000, pending=1), covering(20, 40, pending=50))
    assert found.trust == "estimates-only"
    assert "only 50% of the 40 cells" in found.text


@pytest.mark.parametrize(
    ("cells", "nowcast", "rival", "trust", "fault"),
    [
        (28, 11.5, None, "yes", ""),
        (2800, 11.5, None, "no", ": it expected too many conversions."),
        (2800, 8.5, None, "no", ": it expected too few conversions."),
        (2800, 10.9, None, "yes", ""),
        (2800, 10, [6, 14], "no", ": Cape Cod was clearly more accurate."),
        (2800, 10, [9.8, 10.2], "yes", ""),
        (2800, 10, [5, 15, 13, 7], "yes", "By squared error, the nowcast did better."),
        (28, 10, [5, 15, 12, 8], "yes", ""),
        (2800, 10, [5, 15, 12, 8], "no", ": Cape Cod was clearly more accurate."),
    ],
)
def test_the_estimates_fail_only_beyond_the_threshold_and_the_noise(cells, nowcast, rival, trust, fault):
    rival = None if rival is None else np.resize(rival, cells)
    found = verdict(graded(np.resize([5, 15], cells), nowcast, 0, 99, rival))
    assert found.trust == trust
    assert fault in found.text


def test_missing_intervals_and_failed_fits_are_faults():
    found = verdict(graded(np.full(42, 10), 10, np.nan, np.nan))
    assert (found.trust, "42 cells had no interval" in found.text) == ("estimates-only", True)
    assert verdict(covering(42, 42), failed=2).trust == "yes"
    assert "do not trust the nowcast: the fit failed at 3 of 9 moments." in verdict(covering(42, 42), failed=3).text


def test_the_mature_moments_decide_if_there_are_enough():
    poor = graded(np.full(42, 10), 5, 0, 99, stage="young")
    found = verdict(covering(42, 42), poor)
    assert (found.trust, found.stage) == ("yes", "mature")
    assert "younger than its window, do not trust the nowcast: it expected too few" in found.text
    found = verdict(covering(14, 14), poor)
    assert (found.trust, found.stage) == ("no", "young")
    assert found.text.startswith("While this log is younger than its window, do not trust")
    assert verdict(covering(42, 42, pending=0)).text.startswith("There is too little to grade")
    assert verdict(graded(np.zeros(42), 10, 0, 99)).trust == "no"
