"""Logs that are younger than their window, and ``--delay-prior``."""

import json

import numpy as np
import pytest
from support import FLAGS, PROJECT, START, WINDOW, assert_same_fit, fit_local, make_log, nowcast_local, scores

import convprob_spark
from convprob_spark import InputError
from convprob_spark.api.model import trained_of
from convprob_spark.durations import DAY
from convprob_spark.events.columns.raw import Columns

AS_OF = START + 8 * DAY


def with_delays(log, draw):
    delay = np.rint(draw(np.random.default_rng(1).random(len(log))))
    return log.assign(sale=(log.click + delay).where(log.sale.notna()))


def power_law(rows, days, seed=0):
    """The share that has arrived by a delay is a fourth root of it."""
    return with_delays(make_log(rows, seed, days=days), lambda share: WINDOW * share**4)


def second_wave(rows, days, seed=0):
    """A third of the conversions come in the third week, which the first week gives no sign of."""
    return with_delays(
        make_log(rows, seed, days=days),
        lambda share: np.where(share < 2 / 3, DAY * (1.5 * share) ** 3, (14 + 7 * (3 * share - 2)) * DAY),
    )


def pending_ratio(model, log):
    return (model.metadata.expected_conversions - model.metadata.conversions) / (log.sale > AS_OF).sum()


def test_a_power_law_is_carried_on_to_the_window():
    log = power_law(60_000, 8)
    model = fit_local(log, as_of=AS_OF, delay_model="piecewise")
    assert pending_ratio(model, log) == pytest.approx(1, abs=0.2)
    assert model.metadata.tail.share == pytest.approx(1 - (8 / 30) ** 0.25, abs=0.06)

    found = scores(model, log)
    assert log.p.between(found.p_lower, found.p_upper).mean() > 0.95
    assert found.p_se.mean() > 5 * scores(fit_local(log, as_of=AS_OF, window=7 * DAY), log).p_se.mean()


def test_a_tail_takes_no_probability_to_one():
    log = power_law(30_000, 8)
    sure = with_delays(log.assign(sale=log.click), lambda share: 3600 * share**4).sale.where(log.index % 20 > 0)
    log = log.assign(sale=log.sale.where(log.campaign != "d", sure))
    found = scores(fit_local(log, as_of=AS_OF, delay_model="piecewise"), log).p_conversion
    assert found[log.campaign == "d"].mean() == pytest.approx(0.95, abs=0.03)


@pytest.fixture(scope="module")
def earlier():
    return fit_local(second_wave(30_000, 60, seed=1))


def test_a_prior_gives_the_tail_that_the_log_cannot_show(earlier):
    log = second_wave(20_000, 8)
    alone, helped = (fit_local(log, as_of=AS_OF, prior=prior) for prior in (None, earlier))
    assert pending_ratio(alone, log) < 0.2
    assert pending_ratio(helped, log) == pytest.approx(1, abs=0.1)
    assert helped.metadata.tail.spread < alone.metadata.tail.spread
    assert "taken from the model in --delay-prior" in helped.metadata.warnings[-1]
    assert "taken from its" in nowcast_local(helped, log, "day")[1]

    # Handed on from day to day, the tail stays what it was.
    handed_on = fit_local(log, as_of=AS_OF, prior=fit_local(log, as_of=AS_OF - DAY, prior=earlier))
    assert pending_ratio(handed_on, log) == pytest.approx(pending_ratio(helped, log), rel=0.03)


@pytest.mark.parametrize("family", ["exponential", "weibull", "piecewise"])
def test_a_prior_of_any_family_and_other_covariates_serves(family):
    log = make_log(40_000, days=8, mean_delay=7)
    prior = fit_local(make_log(20_000, 1, mean_delay=7), Columns(("price",), ()), delay_model=family)
    assert pending_ratio(fit_local(log, as_of=AS_OF, prior=prior), log) == pytest.approx(1, abs=0.12)


def test_a_warm_start_gives_no_tail_and_a_mature_log_takes_none(earlier):
    young, mature = second_wave(5000, 8), second_wave(5000, 45)
    assert_same_fit(fit_local(young, previous=earlier), fit_local(young), 1e-6)
    assert_same_fit(fit_local(mature, prior=earlier), fit_local(mature))


def test_a_prior_that_cannot_serve_is_refused(earlier):
    log = second_wave(500, 8)
    for prior, settings, message in [
        (earlier.naive(), {}, "is naive"),
        (earlier, {"window": 40 * DAY}, "knows of delays up to 30 days"),
        (earlier, {"delay_model": "weibull"}, "the weibull one has its own"),
        (earlier, {"estimator": "dfm"}, "leave out --estimator"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_local(log, prior=prior, **settings)


def test_the_command_and_the_function_take_a_prior(convprob_local, tmp_path):
    log, prior = second_wave(3000, 8), PROJECT / "tests/model/format-1/weibull"
    log.to_parquet(tmp_path / "log.parquet")
    given = "--input", tmp_path / "log.parquet", *FLAGS, "--output", tmp_path / "model", "--json"
    found = json.loads(convprob_local("fit", *given, "--delay-prior", prior).stdout)
    expected = fit_local(log, prior=trained_of(convprob_spark.load(prior)).fitted)
    assert_same_fit(found, expected)
    assert trained_of(convprob_spark.load(tmp_path / "model")).fitted.metadata.tail.from_prior

    columns = {"numeric": ["price", "visits"], "categorical": ["campaign", "device"]}
    with pytest.warns(UserWarning, match="model in `delay_prior`"):
        model = convprob_spark.fit(log, click_time="click", conversion_time="sale", delay_prior=prior, **columns)
    assert_same_fit(model.summary.to_dict(), expected)


@pytest.mark.parametrize("family", ["exponential", "piecewise"])
def test_the_nowcast_allows_for_the_tail_and_says_so(family):
    log = make_log(40_000, days=8, mean_delay=6)
    model = fit_local(log, as_of=AS_OF, delay_model=family)
    found, warning = nowcast_local(model, log, "day", AS_OF)
    assert "are extrapolated, and the bounds are wide" in warning
    final = log.sale.groupby(log.click // DAY).count().to_numpy()
    assert ((found.expected_lower <= final) & (final <= found.expected_upper)).all()
    assert found.expected_upper[1] - found.expected_lower[1] > found.pending[1]
