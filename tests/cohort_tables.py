"""A simulated advertiser, as a click log and as the tables that an ad platform would make of it."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2025-01-06")
"""A Monday."""
CAMPAIGNS = {"fast": (0.06, 1.5), "slow": (0.04, 6.0)}
"""The rate, and the mean delay in days."""
WINDOW = 21


def on(days):
    return START + pd.to_timedelta(days, unit="D")


def clicks_of(days=70, a_day=800, seed=0, withdrawn=0.0, campaigns=CAMPAIGNS):
    """Times are in days from the start. A sale is infinite if there is none, and so is its withdrawal."""
    random, parts = np.random.default_rng(seed), []
    for campaign, (rate, mean) in campaigns.items():
        click = random.uniform(0, days, days * a_day)
        sale = np.where(random.random(len(click)) < rate, click + random.exponential(mean, len(click)), np.inf)
        sale[np.floor(sale) - np.floor(click) > WINDOW] = np.inf
        gone = np.where(random.random(len(click)) < withdrawn, np.maximum(np.floor(click) + 15, sale), np.inf)
        value = random.gamma(4, 10, len(click))
        parts.append(pd.DataFrame({"campaign": campaign, "click": click, "sale": sale, "gone": gone, "worth": value}))
    return pd.concat(parts, ignore_index=True).assign(day=lambda log: np.floor(log.click).astype(int))


def report(log, moment, reach=30, period=1):
    """What a download at this moment shows."""
    log = log[(log.click < moment) & (log.day // period * period >= np.ceil(moment) - reach)]
    counts = 1.0 * ((log.sale < moment) & (log.gone >= moment))
    rows = log.assign(
        date=on(log.day // period * period), clicks=1, cost=1.0, conversions=counts, value=counts * log.worth
    )
    return rows.groupby(["date", "campaign"], as_index=False)[["clicks", "cost", "conversions", "value"]].sum()


def downloads(log, moments, **options):
    return pd.concat([report(log, at, **options).assign(downloaded=on(at)) for at in moments], ignore_index=True)


def lag_table(log, end, lag, period=lambda day: day):
    """A row for each cohort and lag, as known at ``end``. ``lag`` gives the lag of each sale."""
    log = log[log.click < end].assign(date=lambda rows: on(period(rows.day)))
    sales = log[log.sale < end]
    counts = sales.assign(lag=lag(sales)).groupby(["date", "campaign", "lag"]).size().rename("conversions")
    clicks = log.groupby(["date", "campaign"]).size().rename("clicks").reset_index()
    return clicks.merge(counts.reset_index(), how="left")


def final(log, since, end):
    """The conversions that the clicks of these days end with, by campaign."""
    chosen = log[(log.click >= since) & (log.click < end)]
    return (np.isfinite(chosen.sale) & np.isinf(chosen.gone)).groupby(chosen.campaign).sum()
