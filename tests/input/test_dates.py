"""Times as people and spreadsheets write them."""

import pandas as pd
import pytest
from support import assert_same_fit, fit_local, make_log

from convprob_spark import InputError
from convprob_spark.durations import DAY

LOG = make_log(400)
LOG = LOG.assign(click=LOG.click // 60 * 60, sale=LOG.sale // 60 * 60)


def written(seconds, form, zone="UTC"):
    return pd.to_datetime(seconds, unit="s", utc=True).dt.tz_convert(zone).dt.strftime(form)


def saved(path, log, click, sale, zone="UTC"):
    log.assign(click=written(log.click, click, zone), sale=written(log.sale, sale, zone)).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    ("click", "sale"),
    [
        ("%d/%m/%Y %H:%M:%S", "%Y-%m-%dT%H:%M:%S%z"),
        ("%-m/%-d/%Y %-H:%M", "%-m/%-d/%y %-I:%M:%S %p"),
        ("%d.%m.%Y %H:%M", "%Y/%m/%d %H:%M"),
        ("%a, %d %b %Y %H:%M:%S GMT", "%B %-d, %Y at %-I:%M\u202f%p"),
    ],
)
def test_each_form_gives_the_clean_fit(fit_file, tmp_path, click, sale):
    found, clean = fit_file(saved(tmp_path / "log.csv", LOG, click, sale)), fit_local(LOG)
    assert_same_fit(found, clean)
    assert found["as_of_seconds"] == LOG.click.max()


def test_dates_alone(fit_file, tmp_path):
    days = LOG.assign(click=LOG.click // DAY * DAY, sale=LOG.sale // DAY * DAY)
    assert_same_fit(fit_file(saved(tmp_path / "log.csv", days, "%d/%m/%Y", "%Y-%m-%d")), fit_local(days))


def test_a_conversion_on_its_clicks_date_is_not_before_it(fit_file, tmp_path):
    found = fit_file(saved(tmp_path / "log.csv", LOG, "%Y-%m-%d %H:%M", "%Y-%m-%d"))
    assert_same_fit(found, fit_local(LOG.assign(sale=(LOG.sale // DAY * DAY).clip(lower=LOG.click))))


def test_day_and_month_that_cannot_be_told_apart_are_asked_for(fit_file, tmp_path):
    march = make_log(400, days=9, mean_delay=1)
    march[["click", "sale"]] += pd.Timestamp("2024-03-02").timestamp() - march.click.min()
    march = march.assign(sale=march.sale.where(march.sale <= march.click.max()))
    path = saved(tmp_path / "log.csv", march, *["%d/%m/%Y %H:%M:%S"] * 2)
    with pytest.raises(InputError, match=r"day and month cannot be told apart.*--time-format"):
        fit_file(path)
    assert_same_fit(fit_file(path, time_format="d/M/yyyy H:mm:ss"), fit_local(march))


def test_the_repeated_hour_when_summer_time_ends(fit_file, tmp_path):
    change, log = pd.Timestamp("2023-10-29 01:00").timestamp(), LOG.copy()
    log[["click", "sale"]] -= 30 * DAY
    log = log[~(log.click.between(change, change + 3600) | log.sale.between(change, change + 3600))]
    log.loc[log.index[0], ["click", "sale"]] = change - 600, change + 600  # 02:50, and then 02:10.
    path = saved(tmp_path / "log.csv", log, *["%Y-%m-%d %H:%M:%S"] * 2, "Europe/Berlin")
    assert_same_fit(fit_file(path, timezone="Europe/Berlin"), fit_local(log))


def test_every_spelling_of_no_conversion(fit_file, tmp_path):
    nones = ["", "NULL", "NaN", "NaT", "\\N", "-", "-1", "0", "1970-01-01", "9999-12-31 23:59:59", "0000-00-00"]
    spelled = pd.Series([nones[row % len(nones)] for row in LOG.index])
    LOG.assign(sale=written(LOG.sale, "%Y-%m-%d %H:%M").fillna(spelled)).to_csv(tmp_path / "log.csv")
    found = fit_file(tmp_path / "log.csv")
    assert_same_fit(found, fit_local(LOG))
    assert found["set_aside"] == {}
