"""Gaps, lags, surges and shifts, on triangles that are drawn directly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from convprob_spark.nowcast.changes.feed import Kind, examine, examine_log
from convprob_spark.nowcast.changes.margins import Dates, Margins
from convprob_spark.nowcast.changes.shifts import Shifts

DAYS, LAG = 70, np.arange(31)
CLICK = np.arange(DAYS)[:, None]
ARRIVAL = CLICK + LAG
SHAPE = 0.5 * (LAG == 0) + 0.5 * 0.2 * 0.8**LAG


def draw(factor=1.0, series=1, daily=30.0, seed=0, clicks=1.0, shape=SHAPE):
    """``factor`` multiplies the conversions by series, click date and lag."""
    exposure = np.broadcast_to(daily * clicks, (series, DAYS, 1))
    counts = np.random.default_rng(seed).poisson(exposure * shape * factor).reshape(-1, len(LAG))
    own, date = np.divmod(np.arange(series * DAYS), DAYS)
    row, lag = np.nonzero(counts)
    cells = row, date[row] + lag, counts[row, lag].astype(float)
    return Margins.of(Dates(0, DAYS, len(LAG)), series, own, date, exposure.ravel(), None, cells)


def between(dates, start, stop, factor):
    return np.where((dates >= start) & (dates < stop), factor, 1.0)


def runs(margins):
    return [(kind, run.start, run.stop) for _, kind, run in examine(margins).runs()]


def share_found(margins, kind):
    return (examine(margins).kind == kind).any(axis=1).mean()


def noise(spread, shape, seed=1):
    return np.random.default_rng(seed).gamma(spread**-2, spread**2, shape)


@settings(max_examples=15)
@given(st.integers(0, 1000))
def test_what_is_due_is_the_cape_cod_triangle_summed_by_loops(seed):
    random = np.random.default_rng(seed)
    margins, factors = draw(seed=seed, clicks=random.uniform(0, 2, (DAYS, 1))), random.uniform(0, 2, (1, DAYS))
    by_arrival, by_click = np.zeros((2, DAYS))
    for date, lag in zip(*np.nonzero(ARRIVAL < DAYS), strict=True):
        cell = margins.exposure[0, date] * margins.by_lag[0, lag] / margins.exposure[0, : DAYS - lag].sum()
        by_arrival[date + lag] += cell
        by_click[date] += cell * factors[0, date + lag]
    assert_allclose((margins.same_day_due + margins.late_due_by_arrival)[0], by_arrival)
    assert_allclose(margins.due_by_click(factors)[0][0], by_click)
    assert margins.by_arrival.sum() == margins.by_click.sum() == pytest.approx(by_arrival.sum())


@pytest.mark.parametrize(("daily", "spread"), [(0.5, 1e-3), (5, 1e-3), (300, 1e-3), (30, 0.3), (300, 0.3)])
def test_steady_series_are_seldom_flagged_however_much_their_days_vary(daily, spread):
    margins = draw(noise(spread, (300, DAYS + 31))[:, ARRIVAL], 300, daily)
    assert share_found(margins, Kind.GAP) + share_found(margins, Kind.LAG) < 0.02
    assert share_found(margins, Kind.SURGE) < 0.06


def test_conversions_that_come_in_lumps_are_no_outage():
    lumps = 3.0 * (np.random.default_rng(0).random((100, DAYS + 31)) < 1 / 3)
    assert share_found(draw(lumps[:, ARRIVAL], 100, 300), Kind.GAP) < 0.03


@pytest.mark.parametrize(("start", "stop"), [(30, 31), (30, 40), (69, 70), (40, 70), (0, 10)])
def test_an_outage_is_found_to_the_day(start, stop):
    ((kind, first, last),) = runs(draw(between(ARRIVAL, start, stop, 0)))
    assert kind is Kind.GAP and start - 1 <= first <= start and stop <= last <= stop + 1


def test_two_outages_and_their_half_days_are_found():
    factor = between(ARRIVAL, 20, 22, 0) * between(ARRIVAL, 50, 53, 0) * between(ARRIVAL, 53, 54, 0.5)
    assert runs(draw(factor, daily=200)) == [(Kind.GAP, 20, 22), (Kind.GAP, 50, 54)]


def test_an_outage_that_is_still_going_on_needs_less_evidence():
    past, ongoing = (draw(between(ARRIVAL, start, start + 2, 0), 200, 5) for start in (40, 68))
    assert share_found(ongoing, Kind.GAP) > 0.6 > 0.3 > share_found(past, Kind.GAP)


def test_a_partial_outage_is_found_in_a_large_series():
    assert runs(draw(between(ARRIVAL, 60, 64, 0.45), daily=300)) == [(Kind.GAP, 60, 64)]


def test_days_without_business_and_a_closure_are_no_outage():
    assert runs(draw(ARRIVAL % 7 < 5, daily=100)) == []
    closed = between(ARRIVAL, 40, 45, 0)
    assert runs(draw(closed, daily=100, clicks=between(CLICK, 40, 45, 0))) == []
    assert runs(draw(closed, daily=100)) == [(Kind.GAP, 40, 45)]


@pytest.mark.parametrize(("start", "factor"), [(63, 0.4), (67, 0.2), (56, 0.1), (45, 0.3), (56, 3.0)])
def test_a_change_in_the_clicks_is_a_shift_and_not_the_feed(start, factor):
    margins = draw(between(CLICK, start, DAYS, factor), 100)
    feed = examine(margins)
    shifts = Shifts.of(margins, feed)
    assert feed.kind[:, -1].astype(bool).mean() < 0.1
    assert np.median(shifts.probability) > 0.95 and np.median(shifts.since) == start
    assert shifts.mean[:, -1].sum() / shifts.mean[:, start - 5].sum() == pytest.approx(factor, rel=0.2)


@pytest.mark.parametrize("mean", [1, 3, 6])
def test_a_feed_that_lags_is_found(mean):
    known = -np.expm1(-np.maximum(DAYS - 0.5 - ARRIVAL, 0) / mean)
    kind = examine(draw(known, 50, 100)).kind[:, -1]
    assert (kind > 0).all() and (kind == Kind.LAG).mean() > 0.6


@pytest.mark.parametrize("factor", [3, 30, np.where(LAG == 0, 30, 1)])
def test_a_sale_is_a_surge(factor):
    ((kind, start, stop),) = runs(draw(between(ARRIVAL, 66, 69, factor)))
    assert (kind, start) == (Kind.SURGE, 66) and stop >= 69


def test_half_of_a_log_is_no_surge():
    assert Kind.SURGE not in [kind for kind, _, _ in runs(draw(between(ARRIVAL, 20, 55, 4)))]


def test_small_series_share_an_outage_of_all_but_not_that_of_a_giant():
    gap = between(ARRIVAL, 60, 62, 0)
    whole, own = examine_log(draw(gap, 50, 1))
    assert whole.kind[0, 60:62].all() and own.kind[:, 60:62].all() and not own.has_own.any()
    sizes, factors = np.array([300, 30, 30, 1])[:, None, None], np.array([gap, *[np.ones_like(gap)] * 3])
    whole, own = examine_log(draw(factors, 4, sizes))
    assert not whole.kind.any() and list(own.has_own) == list(own.kind.any(axis=1)) == [True, False, False, False]


def shifts_of(*arguments, **keywords):
    margins = draw(*arguments, **keywords)
    return Shifts.of(margins, examine(margins))


def test_most_steady_series_have_no_shift_at_all():
    assert (shifts_of(series=300).probability == 0).mean() > 0.85


def test_a_series_that_always_wanders_is_not_followed_as_a_steady_one_is():
    fall = between(CLICK, 63, DAYS, 0.7)
    steady, wandering = (shifts_of(fall * noise(spread, (100, DAYS, 1)), 100, 300) for spread in (1e-3, 0.3))
    assert steady.probability.mean() > 0.95 and wandering.probability.mean() < 0.1


def test_one_days_burst_is_no_shift():
    burst = np.where((CLICK == 68) & (LAG == 0), 3.0, 1.0)
    assert shifts_of(burst, 100).probability.mean() < 0.1


def test_a_rise_in_instant_conversions_alone_moves_the_late_ones_little():
    shifts = shifts_of(np.where((CLICK >= 60) & (LAG == 0), 2.0, 1.0), 50, 100)
    assert shifts.probability.mean() > 0.9
    assert np.mean(shifts.mean[:, -1] / shifts.mean[:, 50]) < 1.2 < 1.6 < shifts.size.mean()


def test_the_bounds_widen_for_a_change_that_is_too_doubtful_to_follow():
    shifts = shifts_of(between(CLICK, 63, DAYS, 0.7), 300)
    doubtful = (shifts.probability > 0.05) & (shifts.probability < 0.3)
    chance, mean, square = (each[doubtful] for each in (shifts.probability, shifts.mean[:, -1], shifts.square[:, -1]))
    assert np.sqrt(np.mean(1 - chance + square - (1 - chance + mean) ** 2)) > 0.2
