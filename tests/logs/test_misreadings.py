"""Logs that used to give a wrong answer in silence."""

import numpy as np
import pandas as pd
import pytest
from support import make_log

import convprob_spark
from convprob_spark import InputError
from convprob_spark.durations import DAY

LOG = make_log(1500)
DATES = LOG.assign(click=LOG.click // DAY * DAY, lag=LOG.sale // DAY - LOG.click // DAY)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(data, **options):
    conversion = {} if "conversion_delay" in options else {"conversion_time": "sale"}
    return convprob_spark.fit(data, click_time="click", **conversion, **options)


def test_a_log_in_which_nearly_all_convert_is_refused_until_that_is_confirmed():
    log = LOG.assign(sale=(LOG.click + np.arange(len(LOG)) % 50 * DAY + 60).where(LOG.index % 40 > 0))
    with pytest.raises(InputError, match=r"1,462 of the 1,500 clicks .* `conversion_where`"):
        fit(log)
    assert fit(log, conversion_where="true").summary.to_dict()["clicks"] == 1500


def test_that_share_is_weighted():
    log = pd.concat([LOG.dropna().assign(n=1), LOG[LOG.sale.isna()][:10].assign(n=100)])
    assert fit(log, weight="n").summary.to_dict()["clicks"] == log.n.sum()


@pytest.mark.parametrize("unit", [DAY, 3600])
def test_lags_that_look_like_days_or_hours_need_their_unit(unit):
    log = LOG.assign(lag=(LOG.sale - LOG.click) / unit)
    with pytest.raises(InputError, match="Pass `delay_unit`"):
        fit(log, conversion_delay="lag")
    assert fit(log, conversion_delay="lag", delay_unit="s").summary.to_dict()["delay"]["median_seconds"] < 1000


@pytest.mark.parametrize(("kind", "zone"), [("text", "UTC"), ("timestamp", "UTC"), ("date", "America/New_York")])
def test_clicks_with_dates_alone_take_in_the_last_days_conversions(kind, zone):
    day = pd.to_datetime(LOG.click, unit="s", utc=True).dt.tz_convert(zone).dt.tz_localize(None).dt.normalize()
    log = LOG.assign(click={"text": day.astype(str), "timestamp": day, "date": day.dt.date}[kind])
    end = (day.max() + pd.Timedelta(days=1)).tz_localize(zone).timestamp()
    model = fit(log, timezone=zone, window="60d")
    summary = model.summary.to_dict()
    assert summary["as_of_seconds"] == pytest.approx(end, abs=1e-3)
    assert summary["conversions"] == model.nowcast(log, []).conversions[0] == (LOG.sale < end).sum()
    assert summary["conversions"] + model.score(log).p_pending.sum() == pytest.approx(summary["expected_conversions"])


def test_a_log_of_dates_gives_the_same_at_either_end_of_its_last_day():
    last = int(DATES.click.max())
    start, end = (
        fit(DATES, conversion_delay="lag", delay_unit="d", as_of=as_of).summary.to_dict()
        for as_of in (None, pd.Timestamp((last + DAY) * 10**6 - 1, unit="us"))
    )
    assert start["as_of_seconds"] == last
    assert end["expected_conversions"] == pytest.approx(start["expected_conversions"])
