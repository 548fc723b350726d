"""Each warning comes when its cause is there, and none comes for a sound log."""

import numpy as np
import pandas as pd
import pytest
from support import COLUMNS, START, fit_local, make_log

from convprob_spark.durations import DAY
from convprob_spark.events.columns.raw import Columns

LOG = make_log(4000)
END = LOG.click.max()


@pytest.mark.parametrize("delays", ["exponential", "weibull", "spike-tail"])
def test_a_sound_log_gets_no_warning(delays):
    assert [fit_local(make_log(2000, seed, delays)).metadata.warnings for seed in range(5)] == [[]] * 5


CAUSES = {
    "may leak the label": (LOG.assign(price=np.where(LOG.sale.notna(), LOG.price, 0)), {}),
    "looks like an identifier": (LOG.assign(device=np.maximum(LOG.index, 50).astype(str)), {}),
    "younger than the window": (LOG[LOG.click < START + 10 * DAY], {}),
    "beyond the window": (LOG, {"window": 2 * DAY}),
    "after the last click": (LOG, {"as_of": END + 20 * DAY}),
    "the conversion feed lags": (LOG.assign(sale=LOG.sale.where(LOG.sale < END - 2 * DAY)), {}),
    "Only 20 conversions": (LOG.assign(sale=LOG.sale.dropna()[LOG.sale < END][:20]), {}),
    "differ only in case": (LOG.assign(device=LOG.device.mask(LOG.index % 9 == 0, "Phone")), {}),
    "but the last is at": (LOG.assign(click=LOG.click.mask(LOG.index == LOG.sale.isna().idxmax(), 2e9)), {}),
}


@pytest.mark.parametrize("words", CAUSES)
def test_a_cause_of_bias_is_named(words):
    log, settings = CAUSES[words]
    assert sum(words in warning for warning in fit_local(log, COLUMNS, **settings).metadata.warnings) == 1


def test_criteos_price_leaks_and_its_other_columns_do_not(real_logs):
    log = pd.read_csv(real_logs / "criteo_search_partner.csv")
    delay = log.time_delay_for_conversion.where(log.time_delay_for_conversion >= 0)
    log = log.assign(click=log.click_timestamp, sale=log.click_timestamp + delay)
    warnings = fit_local(log, Columns(("product_price",), ("device_type", "prod_category1"))).metadata.warnings
    assert [warning.split(" nearly")[0] for warning in warnings if "leak" in warning] == ['"product_price"']
