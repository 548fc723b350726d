from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.metrics import log_loss
from support import COLUMNS, OPTIONS, START, WINDOW, fit_local, local_log, make_log, scores

from convprob_spark import InputError
from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.backtest.estimators import grader as module
from convprob_spark.backtest.estimators.grader import EstimatorGrader
from convprob_spark.backtest.moments import click_time_quantiles
from convprob_spark.backtest.plan import Plan
from convprob_spark.backtest.result import Result
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.events.blocks.raw import RawBlock

pytestmark = pytest.mark.simulation


def identified(log):
    return log.assign(identity=np.arange(len(log)))


LOG = identified(make_log(4000))


def run(log=LOG, settings=None, parts=1, cores=2, **plan):
    """Return the grader, and the row of each of its fits."""
    plan = Plan(replace(OPTIONS, **settings or {}), **{"steps": 3, "splits": 2, "train_share": 0.4} | plan)
    grader = EstimatorGrader(local_log(log, parts=parts), cores, plan, lambda status: None)
    return grader, pd.concat([grader.grade(splits, grader.fit(splits)) for splits in grader.rounds], ignore_index=True)


def report(grader, fits):
    return grader.report({"all": fits}, [])


def recommended(grader, fits):
    return report(grader, fits).verdict.fields["recommended"]


def overall(grader, fits):
    return report(grader, fits).summary["estimators"].set_index("estimator")


def page(grader, fits, source):
    return Result(grader.plan, grader.span, grader.columns, report(grader, fits), []).page(source).decode()


@pytest.mark.parametrize("labels_final", [False, True])
def test_a_row_is_a_fit_of_the_share_as_it_looked_then_graded_on_the_rest(labels_final):
    grader, fits = run(labels_final=labels_final)
    moment = grader.design.moments[1] / MICROS
    assert (LOG.click <= moment).sum() == 2667
    trains = grader.design.trains(1, local_log(LOG).blocks.sum(lambda block: [block])[0])
    assert trains.mean() == pytest.approx(0.4, abs=0.03)
    known = (LOG.click <= moment) & (labels_final | (LOG.click + WINDOW <= LOG.click.max()))
    held_out = LOG[~trains & known]

    models = {
        "naive": fit_local(LOG[trains], as_of=moment, estimator="naive"),
        "bias-adjusted": fit_local(LOG[trains], as_of=moment),
        "weibull-dfm": fit_local(LOG[trains], as_of=moment, estimator="dfm", delay_model="weibull"),
        "oracle": fit_local(LOG[trains & known], as_of=moment + WINDOW, estimator="naive"),
    }
    fits = fits.set_index(["split", "step", "estimator"])
    for name, model in models.items():
        p, row = scores(model, held_out).p_conversion, fits.loc[1, 1, name]
        assert (row.graded_clicks, row.actual) == (len(held_out), held_out.sale.count())
        assert_allclose([row.predicted, row.loss], [p.sum(), log_loss(held_out.sale.notna(), p, normalize=False)])


def test_order_partitions_and_where_the_fits_run_do_not_matter(monkeypatch):
    expected = report(*run(splits=3)).table.drop(columns=["seconds", "seconds_sd"])
    monkeypatch.setattr(module, "MAX_TASK_VALUES", 0)
    found = report(*run(LOG.sample(frac=1, random_state=0), parts=3, cores=1, splits=3)).table
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-5, atol=1e-7)
    assert (expected.log_loss_sd > 0).all()


@given(
    st.lists(st.tuples(st.integers(0, 10**15) | st.integers(0, 5), st.integers(1, 4)), min_size=1), st.integers(1, 20)
)
def test_moments_are_exact_weighted_quantiles(clicks, steps):
    click, weight = np.array(clicks).T
    blocks = SerialBlocks(RawBlock(click[k::2], click[k::2], weight[k::2].astype(float), None) for k in (0, 1))
    repeated = np.sort(np.repeat(click, weight))
    expected = {int(repeated[-(-len(repeated) * step // steps) - 1]) for step in range(1, steps + 1)}
    assert click_time_quantiles(blocks, Span(int(click.min()), int(click.max())), steps) == tuple(sorted(expected))


def test_slow_conversions_call_for_a_correction_and_instant_ones_do_not():
    naive = {"estimator": "naive"}
    grader, fits = run(identified(make_log(12_000, mean_delay=7)), naive, splits=4, labels_final=True)
    best, why = recommended(grader, fits), report(grader, fits).verdict.text
    loss = (fits.loss / fits.graded_clicks).groupby(fits.estimator).mean()
    assert best == loss.drop(["oracle", "printed-approximation"]).idxmin()
    assert loss["oracle"] < loss[best] < loss["naive"]
    assert why.startswith(f"Use {best} (") and "lower than that of naive in 4 of 4 splits" in why
    assert overall(grader, fits).predicted_over_actual["naive"] < 0.8
    assert overall(grader, fits).predicted_over_actual[best] == pytest.approx(1, abs=0.1)

    instant = LOG.assign(sale=LOG.click + (LOG.sale - LOG.click) // 10_000)
    assert recommended(*run(instant, naive, splits=4, labels_final=True)) == "naive"


@pytest.mark.parametrize(
    ("rival", "losses", "expected"),
    [
        ("dfm", [0.4, 0.4, 0.4, 0.51], "dfm"),
        ("dfm", [0.1, 0.1, 0.51, 0.51], "bias-adjusted"),  # Better on average, but in too few splits.
        ("dfm", [0.49, 0.49, 0.49, 0.9], "bias-adjusted"),  # Better in enough splits, but not on average.
        ("dfm", [0.49999] * 4, "bias-adjusted"),  # Better by too little.
        ("printed-approximation", [0.4] * 4, "bias-adjusted"),
        ("oracle", [0.4] * 4, "bias-adjusted"),
    ],
)
def test_the_users_estimator_stands_unless_a_usable_one_beats_it_clearly(four_splits, rival, losses, expected):
    grader, fits = four_splits
    fits = fits.assign(graded_clicks=1.0, loss=0.5, failed=False)
    fits.loc[fits.estimator == rival, "loss"] = losses
    assert recommended(grader, fits) == expected


@pytest.fixture(scope="module")
def four_splits():
    return run(steps=1, splits=4)


def test_an_estimator_gains_nothing_by_failing_and_one_that_fails_often_is_not_advised():
    grader, fits = run(settings={"estimator": "dfm"}, labels_final=True)
    broken = (fits.estimator == "dfm") & (fits.step < 2)
    fits.loc[broken, ["graded_clicks", "actual", "predicted", "loss"]] = np.nan
    fits.loc[broken, ["failed", "reason"]] = True, "<b>no</b> $fit$"

    loss = (fits.loss / fits.graded_clicks).groupby([fits.estimator, fits.step]).mean()
    assert overall(grader, fits).log_loss["dfm"] == pytest.approx(np.mean([*loss["naive"][:2], loss["dfm"][2]]))
    assert report(grader, fits).table.query("estimator == 'dfm'").failed.tolist() == [2, 2, 0]
    assert "dfm failed in 4 of 6 fits" in report(grader, fits).verdict.text
    html = page(grader, fits, "<script>log</script>")
    assert "dfm: &lt;b&gt;no&lt;/b&gt; $fit$" in html
    assert "<script" not in html


def test_a_share_without_conversions_is_a_counted_failure():
    grader, fits = run(LOG.assign(sale=LOG.sale.where(LOG.click > START + 20 * DAY)), labels_final=True)
    assert report(grader, fits).table.groupby("step").failed.min().tolist() == [2, 0, 0]
    grader, fits = run(train_share=1e-9)
    assert fits.failed.all()
    assert recommended(grader, fits) is None
    assert "No verdict" in page(grader, fits, "log")


def test_selection_runs_once_on_final_labels():
    grader, fits = run(settings={"select": 3}, labels_final=True)
    expected = fit_local(LOG, COLUMNS, LOG.click.max() + WINDOW, select=3, estimator="naive")
    assert grader.design.selected.terms() == expected.covariates.terms()
    assert "kept 3 of 6 terms" in next(grader.warnings({}))
    assert not fits.failed.any()


def test_a_log_without_a_closed_window_is_refused():
    with pytest.raises(InputError, match=r"nothing to grade.*--labels-final"):
        run(identified(make_log(days=20)))
