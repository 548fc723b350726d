"""Giant orders: which values the fit leaves out, and which it must keep."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import START, local_log, one_block

from convprob_spark import InputError
from convprob_spark.durations import DAY
from convprob_spark.estimator.likelihoods.giants import GiantScreen
from convprob_spark.estimator.steps.fit import fit
from convprob_spark.events.columns.raw import Columns
from convprob_spark.model.saved.format import decode, encode
from convprob_spark.settings import Settings

CAMPAIGN = Columns((), ("campaign",))


def shop(orders=3000, spread=0.5, seed=0):
    """The first ``orders`` rows have converted, with a mean value of 80."""
    random, rows = np.random.default_rng(seed), orders + 300
    click = START + random.integers(0, 40 * DAY, rows)
    sale = np.where(np.arange(rows) < orders, click + random.integers(1, 20 * DAY, rows), np.nan)
    value = 80 * random.lognormal(-(spread**2) / 2, spread, rows)
    return pd.DataFrame({"click": click, "sale": sale, "campaign": random.choice(list("abcd"), rows), "value": value})


def with_values(log, *values):
    return log.assign(value=np.append(values, log.value[len(values) :]))


def fitted(log, is_cohorts=False, parts=1, **settings):
    source = replace(local_log(log, CAMPAIGN, START + 70 * DAY, parts), is_cohorts=is_cohorts)
    return fit(source, Settings(delay_model="exponential", min_count=1, **settings))


def giants(log, **options):
    return sorted(giant.value for giant in fitted(log, **options).value.giants)


def replaced(log):
    """The values that a nowcast of the fitted log would not learn from."""
    value, block = fitted(log).value, one_block(log, CAMPAIGN)
    amounts = block.amounts[log.sale.notna()]
    mean = value.mean(block.matrix(), (log.sale - log.click).to_numpy())[log.sale.notna()]
    return sorted(amounts[value.ordinary(amounts, mean) != amounts])


@pytest.mark.parametrize(
    "values", [[6e3], [1e6], [1e29], [1e9, 1e6, 2e4], [1e5] * 5, [1e6, -1e6], [-1e7], [1e6, -1e6] * 3], ids=str
)
def test_the_fit_is_that_of_the_log_without_its_giants(values):
    log = with_values(shop(), *values)
    found, clean = fitted(log, parts=3).value, fitted(log[len(values) :]).value
    assert sorted(giant.value for giant in found.giants) == replaced(log) == sorted(values)
    for name in ("coefficients", "band_effects", "relative_variance", "largest"):
        assert_allclose(getattr(found, name), getattr(clean, name), atol=1e-6)
    assert found.total == pytest.approx(clean.total + sum(values))
    assert found.counts["negative"] == sum(value < 0 for value in values)


def test_a_log_without_giants_needs_no_pass_to_look_for_them(monkeypatch):
    def no_search(screen):
        yield from ()
        return np.inf, ()

    screened = fitted(shop())
    monkeypatch.setattr(GiantScreen, "search", no_search)
    plain = fitted(shop())
    assert screened.metadata.passes == plain.metadata.passes
    assert_array_equal(screened.value.coefficients, plain.value.coefficients)


@pytest.mark.parametrize("seed", range(4))
def test_a_heavy_tail_has_no_giants(seed):
    assert giants(shop(spread=1.5, seed=seed)) == []


def test_a_giant_is_far_beyond_the_tail():
    log = shop(spread=1.5)
    fifth = np.sort(log.value[log.sale.notna()])[-5]
    assert giants(with_values(log, 7 * fifth)) == []
    assert giants(with_values(log, 15 * fifth)) == [15 * fifth]


def test_among_equal_values_a_giant_is_fifty_times_as_large():
    assert giants(with_values(shop(spread=0), 40 * 80, 60 * 80)) == [60 * 80]


@pytest.mark.parametrize(("orders", "deals"), [(3000, 30), (3000, 6), (100, 1), (300, 3), (900, 2)])
def test_regular_large_deals_are_learnt_from(orders, deals):
    log = with_values(shop(orders), *[8000] * deals)
    assert giants(log) == replaced(log) == []


def test_a_small_log_has_fewer_giants_unless_they_are_extreme():
    assert giants(with_values(shop(600), 8000)) == [8000]
    assert giants(with_values(shop(1100), 8000, 8000)) == [8000] * 2
    assert giants(with_values(shop(300), *[1.6e4] * 3)) == []
    assert giants(with_values(shop(300), *[4e4] * 3)) == [4e4] * 3


@pytest.mark.parametrize("orders", [1, 3, 100])
def test_a_dear_campaign_is_learnt_from(orders):
    log = shop()
    log.loc[: orders - 1, ["campaign", "value"]] = "dear", 8000
    assert giants(log) == replaced(log) == []


def test_the_rare_sales_of_a_dear_campaign_of_zeros_are_learnt_from():
    log = shop()
    log.loc[:999, ["campaign", "value"]] = "leads", 0
    log = with_values(log, *[8000] * 10)
    assert giants(log) == replaced(log) == []


def test_an_ordinary_sale_among_zeros_is_no_giant():
    log = shop()
    log.loc[:999, ["campaign", "value"]] = "free", 0
    log.loc[1000:1019, "value"] = 0.01
    assert replaced(with_values(log, 80)) == []


@pytest.mark.parametrize("settings", [{}, {"estimator": "naive"}, {"delay_sample": "open"}], ids=str)
def test_a_giant_of_a_small_cheap_campaign_is_found_among_dearer_orders(settings):
    log = shop()
    log.loc[log.campaign != "a", "value"] *= 100
    log.loc[:19, ["campaign", "value"]] = "small", 80
    assert giants(with_values(log, 2e4), **settings) == [2e4]


def test_a_giant_cannot_hide_in_a_level_of_its_own():
    log = with_values(shop(), 5e4)
    log.loc[0, "campaign"] = "own"
    assert giants(log) == [5e4]


def test_a_model_too_wide_for_its_hessian_finds_it_too():
    assert giants(with_values(shop(), 1e6), max_exact_terms=3) == [1e6]


def test_weights_are_repeats():
    log = with_values(shop(), 1e7, 1e6, 1e6).assign(weight=lambda log: log.index % 3)
    one, other = fitted(log).value, fitted(log.loc[log.index.repeat(log.weight)].drop(columns="weight")).value
    assert sum(giant.count for giant in one.giants) == len(other.giants) == 3
    assert_allclose(one.coefficients, other.coefficients, atol=1e-6)
    assert giants(log.assign(weight=10)) == []


def test_a_cohort_with_a_giant_is_named_by_its_total():
    log = shop(spread=0.1).assign(weight=25)
    assert giants(log, is_cohorts=True) == []
    assert giants(with_values(log, 2000), is_cohorts=True) == [25 * 2000]


def test_a_few_values_are_never_giants():
    value = fitted(with_values(shop(5), 1e6), estimator="naive").value
    assert (value.giants, value.giant_limit, value.largest) == ((), None, 1e6)


def test_a_later_giant_is_replaced_by_its_mean():
    amounts, mean = np.array([0, -80, 3000, 6000, -1e6, 1e5]), np.array([80, 80, 80, 80, 80, 8000])
    assert_array_equal(fitted(shop()).value.ordinary(amounts, mean), [0, -80, 3000, 80, 80, 1e5])


def test_the_giants_are_saved_and_a_model_without_a_limit_goes_by_its_largest_value():
    model = fitted(with_values(shop(), 1e6))
    parts = encode(model)
    loaded = decode(parts, "model").value
    assert (loaded.giants, loaded.giant_limit) == (model.value.giants, model.value.giant_limit)

    saved = json.loads(parts["fit"])
    saved["value"]["giant_limit"]["ratio"] = 0
    with pytest.raises(InputError, match="limit for giant orders"):
        decode(parts | {"fit": json.dumps(saved).encode()}, "model")

    del saved["value"]["giant_limit"], saved["value"]["giants"]
    earlier = decode(parts | {"fit": json.dumps(saved).encode()}, "model").value
    amounts = earlier.largest * np.array([9, 11])
    assert_array_equal(earlier.ordinary(amounts, np.full(2, 40)), [amounts[0], 40])


def test_a_warning_names_the_giants():
    log = with_values(shop(), 1e5, -1e6)
    (warning,) = (text for text in fitted(log).metadata.warnings if "giant" in text)
    assert 'Column "value" has 2 giant values' in warning
    assert f"-1,000,000.00 at {pd.Timestamp(log.sale[1], unit='s'):%Y-%m-%d}" in warning
    assert "; 100,000.00 at" in warning
    assert "stays in the revenue seen" in warning
    assert not any("giant" in text for text in fitted(shop()).metadata.warnings)
