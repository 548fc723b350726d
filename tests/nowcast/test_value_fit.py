"""The value's fit, and a click's expected value."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import COLUMNS, OPTIONS, START, WINDOW, assert_same_fit, fit_local, make_log, one_block, scores, with_money

from convprob_spark import InputError, Model
from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.durations import DAY
from convprob_spark.estimator.likelihoods import value as value_module
from convprob_spark.estimator.likelihoods.value import BAND_ENDS, ValueObjective, ValueStats
from convprob_spark.estimator.solvers.objective import Layout
from convprob_spark.estimator.solvers.passes import run
from convprob_spark.serving import Scorer
from convprob_spark.workflows.models import TrainedModel

LOG = with_money(make_log(6000, mean_delay=8))
SEEN = LOG.sale <= LOG.click.max()


def means(model, log):
    block = one_block(log)
    return model.value.mean(block.matrix(), np.nan_to_num(block.delay))


def test_without_its_ridges_it_is_statsmodels_poisson_regression(monkeypatch):
    monkeypatch.setattr(value_module, "TERM_SPREAD", 1e4)
    monkeypatch.setattr(value_module, "_STEP_SPREAD", 1e4)
    seen = LOG[SEEN]
    band = np.searchsorted(BAND_ENDS * WINDOW, seen.sale - seen.click).astype(str)
    design = pd.get_dummies(seen[[*COLUMNS.numeric, *COLUMNS.categorical]].assign(band=band), drop_first=True)
    theirs = sm.GLM(seen.value, sm.add_constant(design.astype(float)), sm.families.Poisson()).fit()
    assert_allclose(means(fit_local(LOG), LOG)[SEEN], theirs.fittedvalues, rtol=1e-5)


def test_the_objectives_derivatives_are_those_of_its_value():
    block = one_block(LOG)
    stats = ValueStats.of(block.amounts[block.converted], block.weight[block.converted])
    objective = ValueObjective(BAND_ENDS * WINDOW, stats, Layout(block.width, None, (slice(3, 6),)))
    theta = np.random.default_rng(0).normal(0, 0.2, block.width + len(BAND_ENDS) - 1)

    def at(theta):
        return run(SerialBlocks([block]), objective.evaluate(theta))[0]

    pairs = [(at(theta + step), at(theta - step)) for step in 1e-5 * np.eye(len(theta))]
    assert_allclose(at(theta).gradient, [(up.value - down.value) / 2e-5 for up, down in pairs], rtol=1e-5, atol=1e-5)
    assert_allclose(at(theta).curvature, [(down.gradient - up.gradient) / 2e-5 for up, down in pairs], atol=1e-4)


@pytest.mark.parametrize("family", ["exponential", "weibull", "piecewise"])
def test_a_clicks_expected_value_is_what_such_clicks_bring_in_the_end(family):
    log = with_money(make_log(40_000, days=40, mean_delay=8))
    expected = scores(fit_local(log, delay_model=family), log).expected_value
    assert expected.sum() == pytest.approx(log.worth.sum(), rel=0.04)
    assert_allclose(expected.groupby(log.campaign).sum(), log.groupby("campaign").worth.sum(), rtol=0.06)


def test_the_probabilities_are_the_same_with_and_without_it():
    assert_same_fit(fit_local(LOG), fit_local(LOG.drop(columns="value")), 1e-12)


def test_weights_are_repeats_and_neither_order_nor_later_sales_matter():
    weight = LOG.index.to_numpy() % 3
    repeated = LOG.loc[LOG.index.repeat(weight)].sample(frac=1, random_state=0)
    as_of = START + 44 * DAY
    repeated.loc[~(repeated.sale <= as_of), "value"] = np.inf
    one, other = fit_local(LOG.assign(weight=weight), as_of=as_of), fit_local(repeated, as_of=as_of, parts=3)
    assert_allclose(scores(one, LOG).expected_value, scores(other, LOG).expected_value, rtol=1e-6)
    assert one.value.relative_variance == pytest.approx(other.value.relative_variance)


def test_a_model_too_wide_for_its_hessian_has_the_same_values():
    wide = fit_local(LOG, max_exact_terms=6)
    assert wide.covariance is None
    assert_allclose(means(wide, LOG), means(fit_local(LOG), LOG), rtol=2e-3)


def test_zero_missing_negative_and_unreadable_values_are_counted_and_the_total_is_kept():
    log, rows = LOG.copy(), LOG.index[SEEN]
    for value, some in ((0, rows[:100]), (np.nan, rows[100:130]), (-60, rows[130:150]), (np.inf, rows[150:152])):
        log.loc[some, "value"] = value
    model = fit_local(log)
    assert model.value.counts == {"zero": 100, "negative": 20, "missing": 30, "unreadable": 2}
    assert "0 for 100, which count as 0; empty for 30" in " ".join(model.metadata.warnings)
    assert means(model, log)[SEEN].sum() == pytest.approx(log.value[SEEN].replace(np.inf, 0).sum())

    log.loc[rows[:100], "value"] = np.inf
    with pytest.raises(InputError, match=r'column "value" holds something other than a number for 102 of'):
        fit_local(log)
    with pytest.raises(InputError, match=r"are worth 0 in all.*empty for"):
        fit_local(LOG.assign(value=np.nan))


def test_one_huge_order_and_a_far_out_click_give_nothing_above_the_largest_value():
    log = LOG.copy()
    log.loc[log.price[SEEN].idxmin(), "value"] = 1e7
    found = scores(fit_local(log), log.assign(price=-1e6))
    assert found.expected_value.between(0, 1e7).all()


@pytest.mark.parametrize(
    "settings", [{"delay_model": "weibull"}, {"delay_model": "piecewise"}, {"estimator": "naive"}], ids=str
)
def test_the_scorer_of_a_saved_model_gives_the_same_expected_values(settings, tmp_path):
    fitted, some = fit_local(LOG, **settings), LOG[:50].assign(campaign=lambda log: log.campaign.replace("d", "new"))
    Model(TrainedModel(fitted, OPTIONS.updated(value="value"))).save(tmp_path / "model")
    scorer, expected = Scorer.load(tmp_path / "model"), scores(fitted, some).expected_value
    assert_allclose(scorer.expected_value_batch(some), expected)
    assert_allclose([scorer.expected_value(click) for click in some.to_dict("records")], expected)

    Model(TrainedModel(replace(fitted, value=None), OPTIONS)).save(tmp_path / "plain")
    with pytest.raises(InputError, match="Fit it with --value"):
        Scorer.load(tmp_path / "plain").expected_value({})
