"""Models with curves and interactions, through the commands, the stages, the saved format and ``Scorer``."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FLAGS, assert_same_fit, curved_log, estimator, fit_local, keeps_every_key, to_spark

import convprob_spark
from convprob_spark import InputError
from convprob_spark.model.saved.folder import load_model
from convprob_spark.serving import Scorer

SAVED = Path(__file__).parent.parent / "model/curved"
LOG = curved_log(3000).assign(price=lambda log: log.price.mask(log.index % 11 == 0), amount=lambda log: 20 + log.visits)
PAIRS = ("campaign:device", "device:visits", "price:visits")
ROLES = {"click_time": "click", "conversion_time": "sale", "numeric": ["price", "visits"]}
ROLES |= {"categorical": ["campaign", "device"], "delay_model": "exponential"}


def test_each_engine_fits_the_same_model_which_scores_and_nowcasts(convprob, tmp_path):
    LOG.to_parquet(tmp_path / "log.parquet")
    source, model = ("--input", tmp_path / "log.parquet"), tmp_path / "model"
    terms = "--terms", "auto", "--interactions", ",".join(PAIRS[1:]), "--delay-model", "exponential"
    summary = json.loads(convprob("fit", *source, *FLAGS, *terms, "--output", model, "--json").stdout)
    assert_same_fit(summary, fit_local(LOG, terms="auto", interactions=PAIRS[1:], delay_model="exponential"), 1e-6)
    assert [curve["column"] for curve in summary["curves"]] == ["price"]
    scored = convprob_spark.load(model).score(LOG)
    assert scored.p_conversion.mean() == pytest.approx(summary["adjusted_rate"])
    pending = convprob_spark.load(model).nowcast(LOG, by="day").pending.sum()
    assert pending == pytest.approx(scored.p_pending.sum(), rel=1e-3)


def test_the_stages_take_them_and_the_entries_of_a_vector_too(spark, tmp_path):
    from pyspark.ml.feature import VectorAssembler

    log = LOG.dropna(subset="price").head(800)
    clicks = VectorAssembler(inputCols=["price"], outputCol="features").transform(to_spark(spark, log))
    stage = estimator(numericCols=["visits"], featuresCol="features", smoothCols=["price"], estimator="naive")
    model = stage.setInteractions(["price:device", "visits:price"]).fit(clicks)
    model.save(str(tmp_path / "model"))
    rows, scorer = model.transform(clicks).head(50), Scorer.load(tmp_path / "model")
    assert len(model.summary.to_dict()["interactions"]) == 2
    assert_allclose([scorer.predict(row.asDict()) for row in rows], [row.p_conversion for row in rows], rtol=1e-12)


@pytest.mark.filterwarnings("ignore:The LASSO kept")
@pytest.mark.parametrize("select", [None, 14])
def test_scorer_gives_the_scores_and_values_at_every_knot_and_edge(tmp_path, select):
    model = convprob_spark.fit(LOG, **ROLES, smooth="price", interactions=PAIRS, value="amount", select=select)
    model.save(tmp_path / "model")
    scorer, random = Scorer.load(tmp_path / "model"), np.random.default_rng(0)
    covariates = load_model(tmp_path / "model").fitted.covariates
    special = [*covariates.numerics[0].knots, *covariates.interactions[2].first.edges, -1e6, 1e6, np.nan]
    choices = {
        "price": [*special, *LOG.price[:20]],
        "visits": [*range(-1, 9), 2.5, 1e6, np.nan],
        "campaign": [*"abcd", " b ", "new", None],
        "device": ["phone", "desk", "new"],
    }
    clicks = pd.DataFrame({name: random.choice(values, 600) for name, values in choices.items()})
    scored = model.score(clicks)
    assert_allclose([scorer.predict(click) for click in clicks.to_dict("records")], scored.p_conversion, rtol=1e-11)
    assert_allclose(scorer.predict_batch(clicks), scored.p_conversion, rtol=1e-12)
    assert_allclose([scorer.expected_value(c) for c in clicks.to_dict("records")], scored.expected_value, rtol=1e-10)


def test_the_columns_of_a_users_history_can_have_them(tmp_path):
    terms = {"smooth": "user_seconds_since_click", "interactions": "user_earlier_clicks:device"}
    model = convprob_spark.fit(LOG.assign(user=LOG.index % 700), **ROLES, user="user", **terms)
    model.save(tmp_path / "model")
    scorer = Scorer.load(tmp_path / "model")
    clicks = LOG.head(50).assign(user_earlier_clicks=np.arange(50) % 5, user_seconds_since_click=1.4 ** np.arange(50))
    clicks["user_has_converted"] = False
    assert "log1p(user_earlier_clicks):device" in str(model.summary)
    assert_allclose([scorer.predict(c) for c in clicks.to_dict("records")], scorer.predict_batch(clicks), rtol=1e-11)


def test_the_backtest_grades_them(convprob_local, tmp_path):
    """The hump is so high that no straight line comes near this loss."""
    curved_log(1200, curve=4, days=90).to_parquet(tmp_path / "log.parquet")
    flags = *FLAGS[:4], "--numeric", "price", "--smooth", "price", "--steps", 1, "--splits", 1
    convprob_local("backtest", "--input", tmp_path / "log.parquet", *flags, "--output", tmp_path / "out")
    results = pd.read_csv(tmp_path / "out/results.csv").set_index("estimator")
    assert (results.log_loss[["oracle", "naive", "bias-adjusted"]] < 0.5).all()


def test_the_saved_model_scores_as_it_did_and_is_written_back_key_for_key():
    clicks = pd.read_csv(SAVED.with_suffix(".csv"))
    assert_allclose(Scorer.load(SAVED).predict_batch(clicks), clicks.expected, rtol=1e-9)
    assert keeps_every_key(SAVED)


def test_the_report_draws_the_curves(convprob_local, tmp_path):
    convprob_local("report", "--model", SAVED, "--output", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "a curve is flat" in page
    assert "campaign:device (8 pairs)" in page
    assert "price from" not in page


@pytest.mark.parametrize(
    "damage",
    [
        lambda fit: fit["numerics"][0]["ramps"].pop(),
        lambda fit: fit["numerics"][0]["ramps"].__setitem__(0, [1, 1]),
        lambda fit: fit["numerics"][0]["limits"].reverse(),
        lambda fit: fit["interactions"][0]["first"]["levels"].pop(),
        lambda fit: fit["interactions"][0]["first"]["positions"].pop(),
        lambda fit: fit["interactions"][0]["first"].update(name="site"),
        lambda fit: fit["interactions"][1]["second"]["edges"].reverse(),
    ],
)
def test_damaged_terms_are_refused(tmp_path, damage):
    file = shutil.copytree(SAVED, tmp_path / "model") / "fit/part-00000.json"
    fit = json.loads(file.read_text())
    damage(fit)
    file.write_text(json.dumps(fit))
    with pytest.raises(InputError, match="incomplete or damaged"):
        Scorer.load(tmp_path / "model")
