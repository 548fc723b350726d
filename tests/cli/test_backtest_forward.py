"""``convprob backtest --forward``, from the log to the page."""

import base64
import html
import json
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, roc_auc_score
from support import FLAGS, START, history_by_loop, make_log

import convprob_spark
from convprob_spark.backtest.result import Result
from convprob_spark.durations import DAY
from convprob_spark.serving import Scorer

pytestmark = pytest.mark.simulation
TIMES = "--click-time", "click", "--conversion-time", "sale"
SHORT = "--window", "5d", "--delay-model", "exponential"


@pytest.fixture
def no_page(monkeypatch):
    """Drawing the figures takes longer than all the rest."""
    monkeypatch.setattr(Result, "page", lambda *_: b"")


@pytest.fixture
def command(tmp_path):
    """Writes a log, and gives the command that grades it."""

    def written(log):
        log.to_parquet(tmp_path / "log.parquet")
        return "backtest", "--forward", "--input", tmp_path / "log.parquet", "--output", tmp_path / "out", "--overwrite"

    return written


def rows_of(result, key="settings"):
    return pd.DataFrame(json.loads(result.stdout)[key]).set_index("setting")


def test_the_grades_are_scikit_learns_on_the_log_as_it_was(convprob, command, tmp_path, no_page):
    """The rival has other covariates, a column in another role, and the users' history."""
    log = make_log(2500, days=30).assign(user=np.arange(2500) % 900, n=1 + np.arange(2500) % 3)
    own = "--numeric", "price,visits", "--categorical", "campaign", "--weight", "n", "--steps", 1, "--ahead", "4d"
    rival = "numeric=price categorical=visits,device user=user half-life=9d"
    found = json.loads(convprob(*command(log), *TIMES, *SHORT, *own, "--compare", rival, "--json").stdout)
    as_of = found["moments"][0]["as_of"]
    now = pd.Timestamp(as_of).timestamp()

    then = log[log.click <= now].assign(sale=log.sale.where(log.sale <= now))
    log = log.join(history_by_loop(log.user, log.click, log.sale, log.n)).assign(y=log.sale - log.click <= 5 * DAY)
    past, later = log[log.click <= now], log[log.click.between(now, now + 4 * DAY)]
    shared = {"click_time": "click", "conversion_time": "sale", "window": "5d", "delay_model": "exponential"}
    expected, losses = [], []
    for options in (
        {"numeric": ["price", "visits"], "categorical": "campaign"},
        {"numeric": "price", "categorical": ["visits", "device"], "user": "user", "half_life": "9d"},
    ):
        convprob_spark.fit(then, as_of=as_of, weight="n", **shared, **options).save(tmp_path / "model", overwrite=True)
        p = Scorer.load(tmp_path / "model").predict_batch(later)
        losses.append(np.repeat(-np.log(np.where(later.y, p, 1 - p)), later.n))
        loss = log_loss(later.y, p, sample_weight=later.n)
        constant = log_loss(later.y, np.full(len(p), np.average(past.y, weights=past.n)), sample_weight=later.n)
        ratio, auc = p @ later.n / (later.y @ later.n), roc_auc_score(later.y, p, sample_weight=later.n)
        expected.append([later.n.sum(), loss, 1 - loss / constant, ratio, auc])

    table = pd.read_csv(tmp_path / "out/results.csv")
    assert list(table.setting) == ["baseline", rival]
    measures = ["clicks", "log_loss", "gain", "predicted_over_actual"]
    np.testing.assert_allclose(table[measures], np.array(expected)[:, :4], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(table.auc, np.array(expected)[:, 4], atol=1e-3)
    differences = pd.Series(losses[1] - losses[0])
    days = (differences - differences.mean()).groupby(np.repeat(later.click.to_numpy() // DAY, later.n)).sum()
    error = max(differences.sem(ddof=0), days.std() * len(days) ** 0.5 / len(differences))
    assert [table.difference[1], table.difference_se[1]] == pytest.approx([differences.mean(), error], rel=1e-5)


def test_two_tables_and_cohorts_are_graded_as_the_one_log_is(convprob_local, command, tmp_path, no_page):
    log = make_log(1500, days=20).assign(id=range(1500), click=lambda log: log.click // DAY * DAY)
    log["lag"] = (log.sale - log.click) // DAY
    flags = "--click-time", "click", "--conversion-delay", "lag", "--delay-unit", "d", *SHORT, "--steps", 1, "--json"

    def grades(clicks, *more):
        result = convprob_local(*command(clicks), *flags, "--compare", "categorical=campaign", *more)
        return rows_of(result)[["clicks", "conversions", "log_loss", "gain", "auc", "difference_se"]]

    log[["id", "lag"]].dropna().to_parquet(tmp_path / "sales.parquet")
    cohorts = log.groupby(["click", "campaign", "lag"], dropna=False, as_index=False).size()
    cohorts["clicks"] = cohorts.groupby(["click", "campaign"])["size"].transform("sum")
    cohorts["size"] *= cohorts.lag.notna()
    expected = grades(log)
    joined = grades(log.drop(columns="lag"), "--conversions", tmp_path / "sales.parquet", "--key", "id")
    counted = grades(cohorts, "--key", "click,campaign", "--conversion-count", "size", "--weight", "clicks")
    np.testing.assert_allclose(joined, expected, rtol=1e-4)
    np.testing.assert_allclose(counted, expected, rtol=1e-3)


def test_a_half_life_wins_after_a_shift_and_not_without_one(convprob_local, command, no_page):
    log = make_log(12_000, days=50, mean_delay=1)
    flags = *TIMES, *SHORT, "--categorical", "campaign", "--steps", 3, "--ahead", "12d", "--json"
    steady = convprob_local(*command(log), *flags, "--compare", "half-life=4d", "--compare", "categorical=")
    assert json.loads(steady.stdout)["verdict"].startswith("Keep the baseline.")
    assert list(rows_of(steady).finding)[1:] in (["unclear", "worse"], ["worse", "worse"])

    shifted = log.assign(sale=log.sale.mask((log.click > START + 15 * DAY) & (log.index % 3 > 0)))
    result = convprob_local(*command(shifted), *flags, "--compare", "half-life=40d", "--compare", "half-life=4d")
    assert json.loads(result.stdout)["recommended"] == "half-life=4d"
    settings, moments = rows_of(result), rows_of(result, "moments").loc["baseline"]
    assert list(settings.finding) == ["baseline", "better", "better"]
    assert settings.predicted_over_actual.is_monotonic_decreasing
    assert settings.log_loss["baseline"] == pytest.approx(np.average(moments.log_loss, weights=moments.clicks))


def test_no_click_is_graded_twice_or_before_its_window_has_closed(convprob_local, command, no_page):
    log = make_log(1500, days=20)
    for flags, last in ((), log.click.max() - 5 * DAY), (("--labels-final",), log.click.max()):
        moments = rows_of(convprob_local(*command(log), *TIMES, *SHORT, "--steps", 3, "--json", *flags), "moments")
        graded = log[log.click.between(pd.Timestamp(moments.as_of.min()).timestamp(), last)]
        assert moments.clicks.sum() == len(graded)
        assert moments.conversions.sum() == (graded.sale - graded.click <= 5 * DAY).sum()


def test_conversions_that_come_after_a_click_do_not_reach_its_prediction(convprob_local, command, no_page):
    log = make_log(2000, days=20).assign(user=np.arange(2000) % 400)
    flags = *TIMES, *SHORT, "--user", "user", "--steps", 1, "--ahead", "2d", "--json"
    (before,) = json.loads(convprob_local(*command(log), *flags).stdout)["moments"]
    is_future = log.sale > pd.Timestamp(before["as_of"]).timestamp() + 2 * DAY
    (after,) = json.loads(convprob_local(*command(log.assign(sale=log.sale.mask(is_future))), *flags).stdout)["moments"]
    assert after["conversions"] < before["conversions"]
    predicted = [each["predicted_over_actual"] * each["conversions"] for each in (before, after)]
    assert predicted[0] == pytest.approx(predicted[1], rel=1e-9)


def test_what_one_setting_cannot_fit_or_score_is_graded_by_none(convprob_local, command, no_page):
    log = make_log(2000, days=30).sort_values("click", ignore_index=True)
    log["sale"] = log.sale.where(log.price < 50)
    log.loc[[*range(6), 1500], "price"] = np.inf  # Over 1% of the first week's clicks, and under 1% later.
    flags = *command(log), *TIMES, *SHORT, "--ahead", "30d", "--compare", "numeric=price", "--json"
    result = convprob_local(*flags, "--steps", 2)
    assert re.search(r'A fit failed at 1 of 2 moments.* with --compare "numeric=price": 6 of', result.stderr)
    assert "1 rows could not be graded, under any setting: 1 x unreadable or infinite number." in result.stderr
    settings = rows_of(result)
    assert list(settings.failed) == [0, 1]
    assert settings.finding["numeric=price"] == "better"
    assert json.loads(result.stdout)["recommended"] == "baseline"
    assert "No moment could be graded" in convprob_local(*flags, "--steps", 1, exit_code=2).stderr


def test_the_page_and_the_text_from_a_config(convprob_local, command, tmp_path):
    rival = "categorical='<b>$\\a$ b</b>' l2=3"
    (tmp_path / "job.toml").write_text(f"nowcast = true\nsplits = 3\ncompare = [{json.dumps(rival)}]")
    log = make_log(1500, days=20).rename(columns={"campaign": "<b>$\\a$ b</b>"})
    result = convprob_local(*command(log), *TIMES, *SHORT, "--steps", 2, "--config", tmp_path / "job.toml")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert rival in result.stdout.splitlines()[0]
    assert result.stdout.splitlines()[0] in html.unescape(page)
    assert "<b>$" not in page
    assert f"rival 1: {rival}" in result.stdout
    assert max(map(len, result.stdout.splitlines()[1:-1])) <= 100
    assert rival in html.unescape(base64.b64decode(re.search('base64,([^"]+)', page)[1]).decode())


def test_a_few_conversions_give_no_verdict(convprob_local, command, no_page):
    flags = *TIMES, *SHORT, "--steps", 1, "--ahead", "1d", "--compare", "categorical=campaign"
    assert convprob_local(*command(make_log(900, days=20)), *flags).stdout.startswith("There is too little to judge")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--compare", "window=3d"), "changes which clicks are graded"),
        (("--compare", "timezone=Asia/Tokyo"), "changes which clicks are graded"),
        (("--compare", "as-of=2023-12-01"), "changes which clicks are graded"),
        (("--compare", "halflife=3d"), 'is not an option of the fit. The nearest: "half-life"'),
        (("--compare", "half-life 3d"), "Write NAME=VALUE"),
        (("--compare", "numeric='price"), "No closing quotation"),
        (("--compare", "half-life=soon"), '--compare "half-life=soon": --half-life is "soon"'),
        (("--compare", "l2=much"), '--l2 is "much". Give a number.'),
        (("--compare", "select=1.5"), "Give a whole number."),
        (("--compare", "l2=2 l2=3"), "is given twice"),
        (("--compare", "l2=1.0"), "would predict just as the baseline does"),
        (("--compare", "numeric=prise"), '--compare "numeric=prise": '),
        (("--user", "visits", "--compare", "user=p"), "derives one history"),
        (("--ahead", "0d"), '--ahead is "0d"'),
        (("--splits", 2), "--splits does not apply to --forward"),
        (("--nowcast",), "different backtests"),
        ((), "too short to grade later clicks"),
    ],
)
def test_what_cannot_be_graded_is_refused(convprob_local, command, flags, message):
    assert message in convprob_local(*command(make_log(50, days=20)), *FLAGS, *flags, exit_code=2).stderr


def test_compare_needs_forward(convprob_local):
    flags = "--input", "log", "--output", "out", "--compare", "l2=3"
    assert "Add --forward" in convprob_local("backtest", *FLAGS, *flags, exit_code=2).stderr
