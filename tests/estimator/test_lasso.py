"""The LASSO path beside scikit-learn, and fits with ``select``."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import DAY, Dense
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from support import START, assert_same_fit, events, fit_local, make_log, one_block, scores, table

from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.estimator.terms import lasso
from convprob_spark.events.columns.raw import Columns, RawCovariates
from convprob_spark.model.saved.format import decode, encode

COLUMNS = Columns(("price", "visits", "noise"), ("campaign", "device", "site"))


def noisy_log(rows, sites, hot=(), seed=0):
    """Only the ``hot`` sites matter: there, half of the other clicks convert too."""
    log, random = make_log(rows, seed), np.random.default_rng(seed + 100)
    log["noise"] = np.where(random.random(rows) < 0.1, np.nan, random.normal(size=rows))
    log["site"] = (sites * random.random(rows) ** 2).astype(int)
    extra = log.site.isin(hot) & (random.random(rows) < 0.5)
    return log.assign(sale=log.sale.fillna((log.click + 60).where(extra)))


def as_dense(matrix):
    return np.column_stack([matrix.times(unit) for unit in np.eye(matrix.width)])


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_the_path_matches_scikit_learn():
    log = noisy_log(2500, 120, hot=(2, 9)).assign(weight=np.linspace(0.5, 2, 2500))
    block = one_block(log, COLUMNS)
    x = as_dense(block.matrix())[:, 1:]
    spreads = np.sqrt(np.diag(np.cov(x.T, aweights=log.weight, ddof=0)))
    spreads[:3] = 1  # A number is scaled by the values that it has.
    stages = list(lasso.path(SerialBlocks([block]), np.isin(np.arange(block.width), [1, 2, 3]), 40))
    assert len(stages) >= 3
    assert abs(len(stages[-1].terms) - 40) <= 2
    for stage in stages[1:]:
        theirs = LogisticRegression(
            penalty="l1", l1_ratio=1, C=1 / stage.penalty, solver="saga", tol=1e-9, max_iter=9999
        )
        theirs.fit(x / spreads, block.converted, log.weight)
        assert_allclose(stage.beta, np.append(theirs.intercept_, theirs.coef_[0] / spreads), atol=1e-5)


def test_it_finds_the_true_terms_among_tens_of_thousands():
    log = noisy_log(200_000, 30_000, hot=(3, 10, 25))
    model = fit_local(log, COLUMNS, select=9, min_count=1)
    effects = {"price", "visits", "campaign=b", "campaign=c", "campaign=d", "device=desk"}
    assert set(table(model).index) == {"(intercept)", "site=3", "site=10", "site=25", *effects}
    assert table(model).std_error.notna().all()
    assert model.metadata.passes < 25
    (warning,) = model.metadata.warnings
    assert "kept 9 of 29," in warning
    assert "intervals ignore" in warning


def test_the_refit_is_the_fit_of_the_kept_terms():
    log = make_log()
    dense, model = Dense(log), fit_local(log, select=3, estimator="naive")
    dense.x = dense.x[:, dense.raw.columns.get_indexer(table(model).index)]
    assert len(model.coefficients) == 4
    assert_allclose(model.coefficients, dense.adjusted(1.0), atol=1e-7)


def test_selection_knows_nothing_after_the_as_of():
    log, as_of = noisy_log(6000, 60), START + 20 * DAY
    later = log.assign(sale=log.sale.where(log.sale <= as_of, np.where(log.site == 1, as_of + 50 * DAY, np.nan)))
    later = later[(later.click <= as_of) | (later.site < 9)].sample(frac=1, random_state=0)
    assert_same_fit(fit_local(log, COLUMNS, as_of, select=12), fit_local(later, COLUMNS, as_of, parts=4, select=12))


def test_columns_that_repeat_each_other_and_a_wish_for_everything():
    log = noisy_log(4000, 30, hot=(1, 4))
    twice = Columns(("price", "cost"), ("campaign", "site", "page"))
    model = fit_local(log.assign(page=log.site, cost=log.price), twice, select=15)
    assert abs(len(model.coefficients) - 16) <= 3
    assert_same_fit(fit_local(log, COLUMNS, select=500), fit_local(log, COLUMNS))


LOG = noisy_log(400, 40)
ENCODING = fit_local(LOG, COLUMNS, estimator="naive").covariates


@given(st.sets(st.integers(1, ENCODING.width - 1)))
def test_any_subset_of_terms_encodes_as_those_columns(chosen):
    terms = np.array([0, *sorted(chosen)])
    raw, kept = RawCovariates.from_arrow(events(LOG, COLUMNS), COLUMNS), ENCODING.only(terms)
    assert kept.terms() == [ENCODING.terms()[j] for j in terms]
    expected = as_dense(ENCODING.matrix(raw))[:, terms]
    assert_allclose(as_dense(kept.matrix(raw)), expected)
    assert_allclose(as_dense(ENCODING.matrix(raw).only(terms)), expected)


def test_a_dropped_level_scores_as_the_reference_and_an_unseen_one_as_the_pool():
    log = noisy_log(6000, 900, hot=range(60, 900))
    model = decode(encode(fit_local(log, COLUMNS, select=4, min_count=30)), "model")
    found = table(model).estimate
    assert "site=(rare)" in found
    assert "site=5" not in found
    p = scores(model, pd.concat([log.iloc[:1]] * 3).assign(site=[0, 5, 12345])).p_conversion.to_numpy()
    assert p[0] == p[1]
    assert p[2] == pytest.approx(expit(np.log(p[0] / (1 - p[0])) + found["site=(rare)"]))
