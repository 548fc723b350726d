"""A source that gives other rows when it is read again, from any pass of the fit on."""

from dataclasses import replace
from functools import reduce

import pytest
from support import assert_same_fit, fit_local, local_log, make_log

from convprob_spark import InputError
from convprob_spark.additive import add
from convprob_spark.engine.meter import Meter
from convprob_spark.fitting.fit import fit
from convprob_spark.settings import Settings

LOG = make_log(1500).assign(weight=1.0)
CONVERTED = LOG.sale.first_valid_index()


class Uncached:
    """Blocks that are made anew for every sum, as Spark's are once their executor is lost."""

    def __init__(self, make):
        self.make = make

    def sum(self, function, nbytes=0):
        return reduce(add, map(function, self.make()), None)

    def derive(self, function, keep=True):
        return Uncached(lambda: function(iter(self.make())))

    def release(self):
        pass


def fit_changing(other, from_pass, **settings):
    log, meter = local_log(LOG), Meter()
    before, after = (source.blocks.sum(lambda block: [block]) for source in (log, local_log(other, parts=3)))
    blocks = Uncached(lambda: before if meter.passes < from_pass else after)
    return fit(replace(log, blocks=blocks), Settings(**settings), meter)


@pytest.mark.parametrize("settings", [{}, {"estimator": "dfm"}, {"estimator": "naive", "select": 3}], ids=str)
def test_other_rows_are_noticed_whenever_they_come(settings):
    other = make_log(1500, seed=1, days=50).assign(weight=1.0).replace({"campaign": {"d": "unseen"}})
    for from_pass in range(1, fit_local(LOG, **settings).facts.passes + 1):
        with pytest.raises(InputError, match="The log changed during the fit"):
            fit_changing(other, from_pass, **settings)


@pytest.mark.parametrize("name", ["click", "sale", "price", "visits", "campaign", "weight"])
def test_one_changed_value_is_noticed(name):
    other = LOG.copy()
    other.loc[CONVERTED, name] += "x" if name == "campaign" else 1
    with pytest.raises(InputError, match="The log changed during the fit"):
        fit_changing(other, 3)


def test_values_that_have_changed_rows_are_noticed():
    with pytest.raises(InputError, match="The log changed during the fit"):
        fit_changing(LOG.assign(device=LOG.device.to_numpy()[::-1]), 3)


def test_the_same_rows_in_another_order_and_other_blocks_give_the_same_fit():
    assert_same_fit(fit_changing(LOG.sample(frac=1, random_state=0), 3), fit_local(LOG))
