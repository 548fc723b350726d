"""What a group's own conversions, and the log's past misses, do to a nowcast."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import PROJECT, START, fit_local, make_log, nowcast_local, scores

import convprob_spark
from convprob_spark.api.model import trained_of
from convprob_spark.durations import DAY

DAYS = 60
AS_OF = (START // DAY + DAYS) * DAY - 1


def thinned(log, kept, seed=1):
    """The log in which each click keeps its conversion with the probability ``kept``."""
    log = log.assign(sale=log.sale.where(np.random.default_rng(seed).random(len(log)) < kept))
    return log[log.click <= AS_OF]


def last_week(log, by, **settings):
    """The nowcast's cells, with the conversions that were to come, and those that the model alone expects."""
    model = fit_local(log, as_of=AS_OF, **settings)
    found, _ = nowcast_local(model, log, ["day", *by], AS_OF)
    truth = log.assign(day=log.click // DAY, actual=log.sale > AS_OF, alone=scores(model, log, AS_OF).p_pending)
    truth = truth.groupby(["day", *by])[["actual", "alone"]].sum().reset_index()
    found = found.assign(actual=truth.actual, alone=truth.alone)[truth.day > AS_OF // DAY - 7]
    return found.assign(held=(found.conversions + found.actual).between(found.expected_lower, found.expected_upper))


def error(cells, column):
    return (cells[column] - cells.actual).abs().sum()


LOG = make_log(90_000, days=DAYS).assign(shop=lambda log: log.index % 10)


def test_shops_that_are_no_covariate_get_their_own_rates():
    cells = last_week(thinned(LOG, (LOG.shop + 1) / 10), ["shop"])
    assert error(cells, "pending") < 0.55 * error(cells, "alone")
    assert cells.held.mean() > 0.9


def test_shops_that_are_alike_are_left_as_the_model_has_them():
    cells = last_week(thinned(LOG, 1), ["shop"])
    assert_allclose(cells.pending, cells.alone, rtol=0.02)


def test_a_drift_is_followed_where_the_past_shows_that_it_helps():
    swing = np.sin(2 * np.pi * (LOG.click - AS_OF) / (40 * DAY) + LOG.shop)
    cells = last_week(thinned(LOG, 0.6 + 0.4 * swing), ["shop"])
    assert error(cells, "pending") < 0.75 * error(cells, "alone")


def test_days_that_have_missed_before_get_wider_bounds():
    """Only late conversions vary from day to day, so a day's first hours say nothing of them."""
    luck = np.random.default_rng(2).uniform(0.2, 1, (DAYS + 1, 10))[LOG.click // DAY - START // DAY, LOG.shop]
    is_late = LOG.sale - LOG.click > 4 * DAY
    rough, smooth = (last_week(thinned(LOG, np.where(is_late, kept, 1)), ["shop"]) for kept in (luck, 0.6))
    widths = [(cells.expected_upper - cells.expected_lower).sum() for cells in (rough, smooth)]
    assert widths[0] > 1.15 * widths[1]
    assert rough.held.mean() > 0.9


def test_a_model_too_wide_for_a_covariance_has_bounds_like_the_exact_ones():
    log = thinned(LOG[:20_000], 1)
    wide, exact = last_week(log, ["device"], max_exact_terms=4), last_week(log, ["device"])
    assert_allclose(wide.expected_upper - wide.expected_lower, exact.expected_upper - exact.expected_lower, atol=2.1)


def test_with_little_past_the_bounds_are_wide_and_a_warning_says_so():
    log = thinned(LOG[:30_000], 1)
    model = fit_local(log, as_of=AS_OF)
    whole, silence = nowcast_local(model, log, "day", AS_OF)
    today, warning = nowcast_local(model, log[log.click > AS_OF - DAY], "day", AS_OF)
    assert ("too little past" in warning, silence) == (True, "")
    widths = [(found.expected_upper - found.expected_lower).iloc[-1] for found in (today, whole)]
    assert widths[0] > 2 * widths[1]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["weibull", "piecewise"])
def test_a_model_of_an_earlier_format_and_its_copy_keep_their_pending_counts(tmp_path, version, name):
    convprob_spark.load(PROJECT / f"tests/model/format-{version}/{name}").save(tmp_path / "copy")
    model, log = trained_of(convprob_spark.load(tmp_path / "copy")).fitted, thinned(LOG[:9000], LOG.shop[:9000] / 9)
    alone = scores(model, log, AS_OF).p_pending.groupby(log.shop).sum()
    assert_allclose(nowcast_local(model, log, "shop", AS_OF)[0].pending, alone)
    if version == 2:
        assert nowcast_local(replace(model, first_format=3), log, "shop", AS_OF)[0].pending[0] < alone[0] / 2


def test_the_answer_does_not_depend_on_how_the_series_are_partitioned(monkeypatch):
    log = thinned(LOG[:20_000], (LOG.shop[:20_000] + 1) / 10)
    model = fit_local(log, as_of=AS_OF)
    together, _ = nowcast_local(model, log, ["day", "shop"], AS_OF)
    monkeypatch.setattr("convprob_spark.backends.local.arranging._PART_ROWS", 500)
    monkeypatch.setattr("convprob_spark.nowcast.batches._BATCH_ROWS", 100)
    apart, _ = nowcast_local(model, log.sample(frac=1, random_state=0), ["day", "shop"], AS_OF)
    pd.testing.assert_frame_equal(together, apart)
