"""Each recipe of docs/logs.md gives what the same clicks give as a plain log."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from support import PROJECT, assert_same_fit, fit_local, history_by_loop, make_log, nowcast_local, scores

from convprob_spark.durations import DAY
from convprob_spark.events.columns.raw import HISTORY_TERMS, Columns

RECIPES = dict(re.findall(r"### (.*)\n[^#]*?```sh\n([^#]*?)```", (PROJECT / "docs/logs.md").read_text()))
LOG = make_log(1000).assign(id=lambda log: "k" + log.index.astype(str))
SOLD = LOG.dropna(subset="sale")


def text(seconds, zone="UTC"):
    return pd.to_datetime(seconds, unit="s", utc=True).dt.tz_convert(zone).dt.strftime("%Y-%m-%d %H:%M:%S")


def upload():
    LOG.assign(clicked_at=text(LOG.click), gclid=LOG.id)[["gclid", "clicked_at", "campaign"]].to_csv("clicks.csv")
    actions = pd.concat([SOLD.assign(name="Purchase"), LOG[::2].assign(name="Lead form", sale=LOG.click + 30)])
    columns = {"Google Click ID": actions.id, "Conversion Name": actions.name}
    pd.DataFrame(columns | {"Conversion Time": text(actions.sale, "Asia/Tokyo")}).to_csv("upload.csv", index=False)
    return LOG


def event_table():
    kinds = ("first_visit", LOG, LOG.click), ("page_view", LOG, LOG.click + 5), ("purchase", SOLD, SOLD.sale)
    rows = pd.concat(
        log.assign(event_name=name, event_timestamp=time.astype("int64") * 10**6) for name, log, time in kinds
    )
    rows.rename(columns={"id": "user_pseudo_id"}).drop(columns=["click", "sale"]).to_parquet("events.parquet")
    return LOG


def visitors():
    """A third of the visitors came a day earlier too."""
    earlier = LOG[::3].assign(click=LOG.click - DAY, sale=np.nan, campaign="a")
    plain = pd.concat([LOG, earlier])
    plain.assign(anonymous_id=plain.id, timestamp=text(plain.click)).drop(columns="sale").to_csv("pages.csv")
    pd.DataFrame({"anonymous_id": SOLD.id, "timestamp": text(SOLD.sale)}).to_csv("orders.csv")
    return plain


def returning_users():
    """The plain log has the history from a loop, in the forms that the model gives it."""
    log = LOG.assign(visitor_id=LOG.index % 400)
    log.assign(clicked_at=text(log.click), bought_at=text(log.sale)).to_csv("visits.csv")
    clicks, seconds, has_converted = history_by_loop(log.visitor_id, log.click, log.sale).to_numpy(float).T
    forms = np.log1p(clicks), np.log1p(seconds), has_converted
    return log.assign(**dict(zip(HISTORY_TERMS.values(), forms, strict=True)))


def deals():
    stage = np.where(LOG.sale.notna(), "Closed won", np.resize(["Closed lost", "Qualified", ""], len(LOG)))
    times = {"Create Date": text(LOG.click), "Close Date": text(LOG.sale.fillna(LOG.click + 9 * DAY))}
    pd.DataFrame(times | {"Deal Stage": stage, "campaign": LOG.campaign}).to_csv("deals.csv", index=False)
    return LOG


def survival():
    seen = LOG.sale <= LOG.click.max()
    days = (LOG.sale.where(seen, LOG.click.max()) - LOG.click) / DAY
    pd.DataFrame({"registered": text(LOG.click), "T": days, "E": seen, "campaign": LOG.campaign}).to_csv("users.csv")
    return LOG


def cohort_tables(longest=30):
    """The clicks of each cohort, its conversions by lag, and the plain log."""
    plain = LOG.assign(click=LOG.click // DAY * DAY, sale=LOG.sale // DAY * DAY)
    plain = plain.assign(lag=(plain.sale - plain.click) / DAY, date=text(plain.click).str[:10])
    plain.loc[plain.lag > longest, ["sale", "lag"]] = np.nan
    days = plain.groupby(["date", "campaign"]).size().reset_index(name="clicks")
    return days, plain.groupby(["date", "campaign", "lag"]).size().reset_index(name="conversions"), plain


def cohorts():
    days, lags, plain = cohort_tables()
    days.merge(lags, how="left").to_csv("cohorts.csv", index=False)
    return plain


def cohorts_with_buckets():
    days, lags, plain = cohort_tables(longest=4)
    names = ["LESS_THAN_ONE_DAY", "ONE_TO_TWO_DAYS", "TWO_TO_THREE_DAYS", "3-4 days", "4 – 5 days"]
    days.to_csv("days.csv")
    lags.assign(lag=np.take(names, lags.lag.astype(int))).to_csv("lags.csv", encoding="utf-8")
    return plain


SHAPES = {
    "Conversions in a file of their own": upload,
    "One table of events": event_table,
    "Visitors who come back": visitors,
    "A user's earlier clicks": returning_users,
    "Deals in a CRM": deals,
    "A duration and an event flag": survival,
    "Cohorts in one table": cohorts,
    "Cohorts in two tables": cohorts_with_buckets,
}


def flags_of(title):
    return shlex.split(RECIPES[title].replace("\\\n", "").replace("\\`", "`"))[2:-2]


def only(flags, *names):
    return [part for name in names if name in flags for part in (name, flags[flags.index(name) + 1])]


@pytest.mark.parametrize("title", RECIPES)
def test_the_fit_and_the_saved_models_nowcast_are_those_of_the_plain_log(title, fit_json, convprob_local):
    plain, flags = SHAPES[title](), flags_of(title)
    numeric = tuple(HISTORY_TERMS.values()) if "--user" in flags else ()
    expected, found = fit_local(plain, Columns(numeric, ("campaign",))), fit_json(*flags)
    assert_same_fit(found, expected)
    assert found["warnings"] == []

    tables = only(flags, "--input", "--conversions", "--where")
    convprob_local("nowcast", "--model", "model", *tables, "--by", "campaign", "--output", "nowcast.csv")
    totals, figures = nowcast_local(expected, plain, "campaign")[0], ["clicks", "conversions", "pending"]
    figures = figures[:2] if "--attribution" in flags else figures  # The clicks in play carry the pending ones.
    np.testing.assert_allclose(pd.read_csv("nowcast.csv")[figures], totals[figures], rtol=1e-6)


def test_a_saved_condition_keeps_every_row_and_gives_the_lost_deals_their_pending(fit_json, convprob_local):
    deals()
    fit_json(*flags_of("Deals in a CRM"))
    with open("deals.csv", "a") as file:
        file.write("cut,short\n")
    convprob_local("score", "--model", "model", "--input", "deals.csv", "--output", "p.csv")
    scored = pd.read_csv("p.csv")
    assert list(scored.columns[:5]) == ["Create Date", "Close Date", "Deal Stage", "campaign", "p_conversion"]
    assert len(scored) == len(LOG) + 1
    expected = scores(fit_local(LOG, Columns((), ("campaign",))), LOG, LOG.click.max()).p_pending
    assert sorted(scored.p_pending.dropna()) == pytest.approx(sorted(expected))


@pytest.mark.parametrize("title", ["One table of events", "Deals in a CRM", "A duration and an event flag"])
def test_without_the_condition_the_log_is_refused(title, fit_json, convprob_local):
    SHAPES[title]()
    flags = flags_of(title)
    flags = [part for part in flags if part not in only(flags, "--conversion-where")]
    assert "--conversion-where" in convprob_local("fit", *flags, "--output", "model", exit_code=2).stderr


@pytest.mark.parametrize("mode", [("--splits", 1, "--train-share", 0.5), ("--nowcast",)])
def test_a_backtest_counts_the_same_conversions(mode, fit_json, convprob_local):
    deals().to_csv("plain.csv")
    plain = "--input", "plain.csv", "--click-time", "click", "--conversion-time", "sale", "--categorical", "campaign"
    for name, flags in {"one": flags_of("Deals in a CRM"), "other": plain}.items():
        convprob_local("backtest", *flags, *mode, "--steps", 1, "--window", "5d", "--output", name)
    one, other = (pd.read_csv(f"{name}/results.csv") for name in ("one", "other"))
    column = "actual" if "--nowcast" in mode else "predicted_over_actual"
    assert one[column].sum() == pytest.approx(other[column].sum(), rel=0 if "--nowcast" in mode else 0.1)
