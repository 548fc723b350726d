"""A source that gives other rows when it is read again, in any one pass of the fit."""

from dataclasses import replace
from functools import reduce

import pytest
from support import OPTIONS, assert_same_fit, fit_local, local_log, make_log

from convprob_spark import InputError
from convprob_spark.additive import add
from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.backends.passes import PassTracker
from convprob_spark.backtest.driver import replay
from convprob_spark.backtest.estimators.grader import EstimatorGrader
from convprob_spark.backtest.plan import Plan
from convprob_spark.estimator.steps.fit import fit
from convprob_spark.events.blocks import input_stats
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

    def regroup(self, function, partitions=None):
        return Uncached(lambda: SerialBlocks(self.make()).regroup(function).sum(lambda block: [block]))

    def release(self):
        pass


def fit_changing(other, only_pass, **settings):
    """The source has the ``other`` rows during one pass. No later pass can notice them in its place."""
    log, tracker = local_log(LOG), PassTracker()
    usual, changed = (source.blocks.sum(lambda block: [block]) for source in (log, local_log(other, parts=3)))
    blocks = Uncached(lambda: changed if tracker.passes == only_pass else usual)
    return fit(replace(log, blocks=blocks), Settings(**settings), tracker)


@pytest.mark.parametrize(
    "settings", [{}, {"estimator": "dfm"}, {"select": 3}, {"l2": 0, "delay_l2": 0}, {"max_exact_terms": 5}], ids=str
)
def test_other_rows_are_noticed_in_every_pass(settings, monkeypatch):
    monkeypatch.setattr(input_stats, "MAX_COUNTED_LEVELS", 3)  # So that the campaigns are counted by a shuffle.
    other = make_log(1500, seed=1, days=50).assign(weight=1.0).replace({"campaign": {"d": "unseen"}})
    model = fit_local(LOG, **settings)
    assert {"Counting levels", "Fitting the delay"} < set(model.profile.stages)
    for only_pass in range(1, model.metadata.passes + 1):
        with pytest.raises(InputError, match="The log changed during the fit"):
            fit_changing(other, only_pass, **settings)


def test_a_backtest_notices_other_rows_when_it_grades():
    log = local_log(LOG.assign(identity=LOG.index))
    usual = log.blocks.sum(lambda block: [block])
    changed = local_log(LOG.assign(identity=LOG.index, price=LOG.price + 1)).blocks.sum(lambda block: [block])
    said = []
    blocks = Uncached(lambda: changed if "0 of 1 splits done" in said else usual)
    with pytest.raises(InputError, match="The log changed during the fit"):
        replay(EstimatorGrader(replace(log, blocks=blocks), 1, Plan(OPTIONS, steps=1, splits=1), said.append))


@pytest.mark.parametrize("name", ["click", "sale", "price", "visits", "campaign", "weight"])
def test_one_changed_value_is_noticed(name):
    other = LOG.copy()
    other.loc[CONVERTED, name] += "x" if name == "campaign" else 1
    with pytest.raises(InputError, match="The log changed during the fit"):
        fit_changing(other, 1)


def test_values_that_have_changed_rows_are_noticed():
    with pytest.raises(InputError, match="The log changed during the fit"):
        fit_changing(LOG.assign(device=LOG.device.to_numpy()[::-1]), 2)


def test_the_same_rows_in_another_order_and_other_blocks_give_the_same_fit():
    assert_same_fit(fit_changing(LOG.sample(frac=1, random_state=0), 2), fit_local(LOG))
