"""What a fit and a nowcast do when something has changed, against simulated truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose
from support import START, fit_local, make_log, with_money

from benchmarks.changes import (
    AS_OF,
    DECLARED,
    ab_test,
    exported,
    fit,
    lag,
    last_week,
    lift,
    moment,
    outage,
    sale,
    shift,
    shop,
)
from convprob_spark import InputError
from convprob_spark.durations import DAY

pytestmark = [pytest.mark.simulation, pytest.mark.filterwarnings("ignore::UserWarning")]


def said(function, *arguments, **options):
    """Return the result and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **options), " ".join(str(each.message) for each in caught)


def holds(row):
    return row.expected_lower <= row.came <= row.expected_upper


def test_a_steady_log_has_a_verdict_after_the_released_columns_and_no_caveat():
    row, text = said(last_week, shop(default_rng(0)))
    assert list(row.index[-5:-1]) == ["p_target_cpa", "as_of", "verdict", "caveat"]
    assert (row.verdict, text) == ("on target", "") and pd.isna(row.caveat)


@pytest.mark.parametrize("categorical", ["campaign", []])
def test_a_collapse_is_followed_and_judged(categorical):
    row, text = said(last_week, shift(default_rng(1)), categorical=categorical)
    assert row.verdict == "off target" and holds(row) and row.pending < 35
    assert "of the earlier rate" in row.caveat and 'campaign "ours" since 2025-05-2' in text


def test_a_model_from_before_a_collapse_follows_it_too():
    log = shift(default_rng(2), days=20)
    rows = fit(log, as_of=moment(-21)).nowcast(exported(log), "campaign", as_of=AS_OF).set_index("campaign")
    assert rows.pending["ours"] == pytest.approx(0.4 * 500 * 0.06 * 0.5 * 5, rel=0.25)


@pytest.mark.parametrize(
    ("log", "categorical", "words"),
    [
        (outage(default_rng(0)), "campaign", "the whole log from 2025-05-28 to 2025-05-30"),
        (outage(default_rng(0), -3, 0, "ours"), "campaign", 'campaign "ours" since 2025-05-30'),
        (outage(default_rng(0), -3, 0, "ours"), [], 'campaign "ours" since 2025-05-30'),
        (lag(default_rng(0)), "campaign", "so the feed may lag: the whole log since"),
    ],
)
def test_a_broken_feed_is_named_and_the_verdict_withheld(log, categorical, words):
    row, text = said(last_week, log, categorical=categorical)
    assert row.verdict == "withheld" and pd.isna(row.p_target_cpa) and "may be missing" in row.caveat
    assert "Nearly all clicks" not in text
    assert words in text and holds(row) and row.expected_conversions < 0.8 * row.came


def test_only_the_verdicts_that_an_outage_could_change_are_withheld():
    log = outage(default_rng(0), -3, 0, "ours")
    model = fit(log)

    def withheld(target):
        rows = model.nowcast(exported(log), ["week", "campaign"], as_of=AS_OF, cost="cost", target_cpa=target)
        return rows[rows.verdict == "withheld"]

    assert set(withheld(22).campaign) == {"ours"} and withheld(5).empty and withheld(100).empty


def test_one_campaigns_outage_is_no_shift_of_the_others():
    log = ab_test(default_rng(1), 40, 9)
    broken = log.assign(known=log.known.mask((log.campaign == "control") & (log.order > -2)))
    row, text = said(last_week, broken)
    assert "another rate" not in text and row.pending == pytest.approx(last_week(log).pending, rel=0.03)


def test_a_campaign_that_was_launched_during_an_outage_is_not_called_bad():
    log = shop(default_rng(0), days=3, daily=1000)
    row = last_week(log.assign(known=log.known.mask(log.order > -4)))
    assert row.conversions == 0 and row.verdict in ("withheld", "too early to call") and holds(row)


def test_a_gap_that_goes_on_may_bring_nothing_more_and_today_counts_in_it():
    log = outage(default_rng(0), -4, 0, "ours")
    rows = fit(log).nowcast(exported(log), "campaign", as_of=moment(-0.5)).set_index("campaign")
    assert list(rows.index[rows.expected_lower == rows.conversions]) == ["ours"]
    assert rows.expected_upper["ours"] - rows.expected_conversions["ours"] > 3.5 * 30


@pytest.mark.parametrize("declared", [False, True])
def test_a_fit_learns_nothing_from_an_outage(declared):
    log, clicks = outage(default_rng(3), -20, -6), pd.DataFrame({"campaign": ["quick", "ours", "slow"]})
    table = pd.DataFrame({"start": [moment(-20)], "end": [moment(-6)]})
    model, text = said(fit, log, **{"outages": table} if declared else {})
    assert model.score(clicks).p_conversion.mean() == pytest.approx(0.06, rel=0.07)
    assert ("from 2025-05-13 to 2025-05-26" in text) is not declared
    facts = model.summary.to_dict()
    assert (facts["clicks"], facts["conversions"]) == (len(log), (log.known < -1e-5).sum())
    assert facts["expected_conversions"] == pytest.approx(log.order.count(), rel=0.07)


@pytest.mark.parametrize("window", ["30d", "2d"])
def test_what_a_declared_outage_lost_is_estimated_and_counted(window):
    log = outage(default_rng(4), -5.25, -1.75)
    log = log.assign(order=log.order.where(log.order - log.click <= int(window[:-1])))
    overlapping = pd.DataFrame({"start": moment(np.array([-5.25, -4])), "end": moment(np.array([-3, -1.75]))})
    model, truth = (
        fit(log, outages=overlapping, value="value", window=window),
        log[log.order.notna() & log.known.isna()],
    )
    rows, text = said(model.nowcast, exported(log), ["week", "campaign"], as_of=AS_OF, cost="cost", target_cpa=22)
    assert rows.lost.sum() == pytest.approx(len(truth), rel=0.12) and "broken" not in text
    assert rows.lost_value.sum() == pytest.approx(rows.lost.sum() * 80, rel=0.03)
    assert_allclose(rows.expected_conversions, rows.conversions + rows.pending + rows.lost)
    assert "withheld" not in set(rows.verdict) and "declared outage" in rows.caveat.iloc[-1]


def test_an_outage_that_was_declared_but_did_not_happen_loses_little():
    rows = pd.Series([last_week(make(default_rng(0)), outages=DECLARED).lost for make in (shop, outage)])
    assert rows[0] < 0.15 * rows[1]


def test_an_outage_of_a_column_that_is_neither_a_covariate_nor_a_group_loses_its_share():
    log = shop(default_rng(5))
    log["device"] = np.where(log.index % 3 == 0, "phone", "desk")
    is_lost = log.order.between(-5, -2) & (log.device == "phone")
    log = log.assign(known=log.known.mask(is_lost))
    total = fit(log, outages=DECLARED.assign(device="phone")).nowcast(exported(log), [], as_of=AS_OF)
    assert total.lost[0] == pytest.approx(3 * 90 / 3, rel=0.06)


def test_a_sale_is_named_and_widens_the_bounds_on_both_sides():
    row, text = said(last_week, sale(default_rng(0)))
    assert "as in a sale" in text and "A surge from 2025-05-30 to 2025-06-01" in row.caveat and holds(row)
    assert row.expected_lower - row.conversions < 0.3 * row.pending < 0.15 * (row.expected_upper - row.conversions)
    assert row.pending < 1.5 * last_week(shop(default_rng(0))).pending


def test_a_campaign_that_a_saved_model_has_never_seen_gets_wide_bounds():
    log = shop(default_rng(0), days=3, daily=1000, late=0.8, mean=7)
    rows = fit(log, as_of=moment(-4)).nowcast(exported(log), "campaign", as_of=AS_OF, cost="cost", target_cpa=22)
    row = rows.set_index("campaign").loc["ours"]
    assert "is new" in row.caveat and row.expected_upper - row.conversions > 2.3 * row.pending


def test_a_giant_order_that_came_after_the_fit_is_named_and_moves_nothing_else():
    log = shop(default_rng(0))
    model, giant = fit(log, value="value"), log.index[(log.campaign == "ours") & log.order.between(-3, -2)][0]
    options = {"by": "campaign", "as_of": AS_OF, "cost": "cost", "target_roas": 3}
    plain = model.nowcast(exported(log), **options)
    rows, text = said(model.nowcast, exported(log.assign(value=log.value.mask(log.index == giant, 1e6))), **options)
    assert_allclose(rows.expected_value - rows.value, plain.expected_value - plain.value, rtol=0.01)
    assert rows.value.max() > 1e6 and rows.caveat.count() == 1 and 'in campaign "ours"' in text


@pytest.mark.parametrize("covariates", [{}, {"categorical": ["stage", "campaign"]}, {"numeric": "amount"}])
def test_a_split_by_an_outcome_keeps_its_total_and_is_not_trusted(covariates):
    log = shop(default_rng(0))
    log = log.assign(stage=np.where(log.known < 0, "won", "open"), amount=log.value.where(log.known < 0))
    model, of_fit = said(fit, log, **covariates)
    rows, text = said(model.nowcast, exported(log), "stage", as_of=AS_OF, cost="cost", target_cpa=22)
    assert rows.pending.sum() == pytest.approx((log.order > 0).sum(), rel=0.15)
    assert 'stage "won"' in text and set(rows.verdict) == {"withheld"} and "cannot be trusted" in rows.caveat[0]
    assert ("the fit left it out" in of_fit) is bool(covariates)


def test_a_level_that_converts_at_once_and_always_is_no_outcome():
    log = shop(default_rng(0), daily=50, rate=1.0, late=0.0)
    row, text = said(last_week, log)
    assert row.verdict == "on target" and "filled in after" not in text


def test_a_lift_of_mature_clicks_is_the_textbook_risk_ratio():
    log = ab_test(default_rng(0), 60, 3, rate=0.07)
    rows = fit(log).nowcast(exported(log), ["week", "campaign"], baseline="control", as_of=AS_OF)
    control, ours = rows.iloc[2], rows.iloc[3]
    risk_ratio = (ours.conversions / ours.clicks) / (control.conversions / control.clicks)
    error = np.sqrt(sum(1 / row.conversions - 1 / row.clicks for row in (control, ours)))
    assert ours.lift == pytest.approx(risk_ratio - 1)
    assert_allclose(
        [1 + ours.lift_lower, 1 + ours.lift_upper], risk_ratio * np.exp([-1.96 * error, 1.96 * error]), 0.003
    )
    assert control.lift == 0 and pd.isna(control.p_better)


def test_a_slower_variant_is_no_loser_and_a_better_one_is_found():
    slower = pd.DataFrame(lift(ab_test(default_rng(seed), 14, 8)) for seed in range(12))
    assert (slower.conversions < 0.7 * 14 * 30).all() and (slower.p_better < 0.025).sum() <= 1
    assert abs(slower.lift.median()) < 0.15
    assert lift(ab_test(default_rng(0), 40, 8, rate=0.08)).p_better > 0.99


def test_the_lift_in_value_sees_larger_orders_and_ignores_a_giant():
    log = ab_test(default_rng(0), 50, 3)
    value = log.value * np.where(log.campaign == "ours", 1.3, 1)
    row = lift(log.assign(value=value.mask(log.index == log.order.first_valid_index(), 1e7)), value="value")
    assert row.lift_lower < 0 < row.lift_upper and row.value_lift_lower < 0.3 < row.value_lift_upper
    assert row.p_better_value > 0.99


def test_an_outage_in_one_variant_makes_no_winner():
    log = ab_test(default_rng(0), 50, 3)
    row = lift(log.assign(known=log.known.mask((log.campaign == "ours") & log.order.between(-25, -15))))
    assert row.lift < -0.1 and 0.05 < row.p_better < 0.5


def test_one_command_compares_within_each_other_group_and_finds_an_outage(convprob, tmp_path):
    log = outage(default_rng(0), -3, 0, "ours")
    exported(log).assign(variant=log.index % 2).to_parquet(tmp_path / "log.parquet")
    flags = "--click-time", "click", "--conversion-time", "order", "--categorical", "campaign", "--cost", "cost"
    flags += "--by", "variant,campaign", "--baseline", "0", "--target-cpa", 17, "--output", tmp_path / "out.csv"
    convprob("nowcast", "--input", tmp_path / "log.parquet", *flags)
    rows = pd.read_csv(tmp_path / "out.csv").set_index(["variant", "campaign"])
    rates = rows.expected_rate
    assert_allclose(rows.lift[1], rates[1] / rates[0] - 1, atol=0.02)
    assert list(rows.caveat.str.contains("broken feed", na=False)) == [True, False, False] * 2


def test_the_page_and_the_terminal_say_that_a_variant_is_only_slower(convprob_local, tmp_path):
    log = ab_test(default_rng(1), 40, 9).replace("ours", "<b>")
    exported(log).to_parquet(tmp_path / "log.parquet")
    flags = "--click-time", "click", "--conversion-time", "order", "--value", "value", "--by", "week,campaign"
    flags += "--baseline", "control", "--report", tmp_path / "page.html"
    printed = convprob_local("nowcast", "--input", tmp_path / "log.parquet", *flags).stdout
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "It is not clear whether &lt;b&gt; converts better or worse than control." in page
    assert "revenue a click" in page and "only because it is slower" in page
    table = [line for line in printed.splitlines() if line.startswith(("week", "2025"))]
    assert "lift" in table[0] and "better" in table[0] and max(map(len, table)) <= 100


def test_a_lift_from_a_fixed_ridge_gets_a_warning():
    assert "fixed ridge" in said(lift, ab_test(default_rng(0), 10, 3), delay_l2=10)[1]


def test_a_level_that_the_model_lacks_gets_no_lift():
    log = shop(default_rng(0), days=3)
    rows, text = said(fit(log, as_of=moment(-4)).nowcast, exported(log), "campaign", baseline="quick", as_of=AS_OF)
    assert list(rows.lift.isna()) == [True, False, False] and "1 of the groups have no lift" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "week"}, "first column of"),
        ({"by": "cost"}, "cannot tell a slower group from a worse one"),
        ({"by": "campaign", "baseline": "Control"}, 'levels of "campaign" are "control", "ours"'),
        ({"by": "campaign", "arrivals": True}, "Leave out one of them"),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused(options, message):
    log = ab_test(default_rng(0), 10, 3)
    with pytest.raises(InputError, match=message):
        fit(log).nowcast(exported(log), **{"baseline": "control"} | options)


@pytest.mark.parametrize(
    "settings", [{}, {"terms": "auto"}, {"select": 2}, {"estimator": "dfm"}, {"max_exact_terms": 3, "half_life": 9e5}]
)
def test_blocks_that_an_outage_empties_change_nothing(settings):
    log = with_money(make_log(4000)).sort_values("click")
    log["sale"] = log.sale.mask(log.sale.between(START + 33 * DAY, START + 40 * DAY))
    whole, parted = (fit_local(log, parts=parts, **settings) for parts in (1, 30))
    assert whole.metadata.outages == parted.metadata.outages != ()
    assert_allclose(whole.coefficients, parted.coefficients, atol=1e-4)


def test_an_outage_in_a_log_of_dates_is_found_and_left_out():
    log = outage(default_rng(0), -12, -7)
    dates = log.assign(**{name: np.floor(log[name]) for name in ("click", "order", "known")})
    model = fit(dates)
    assert model.summary.to_dict()["adjusted_rate"] == pytest.approx(log.order.count() / len(log), rel=0.04)
    assert "from 2025-05-21 to 2025-05-25" in model.summary.to_dict()["warnings"][0]
