import os

import numpy as np
import pytest
from support import estimator, make_log, to_spark

from convprob_spark.backends.spark.blocks import rdd as rdd_blocks
from convprob_spark.backends.spark.blocks.rdd import RddBlocks


@pytest.mark.classic
@pytest.mark.parametrize(("nbytes", "arrivals"), [(0, range(16, 17)), (10**9, range(1, 5))], ids=["small", "large"])
def test_large_sums_are_added_on_the_executors_so_that_few_reach_the_driver(spark, monkeypatch, nbytes, arrivals):
    driver = os.getpid()

    def add_counts(one, other):
        """Each is the number of blocks, and the number of sums that the driver has received."""
        if one is None or other is None:
            return one or other
        return one[0] + other[0], one[1] + other[1] if os.getpid() == driver else 1

    monkeypatch.setattr(rdd_blocks, "add", add_counts)
    blocks = RddBlocks.from_tasks(spark.sparkContext, list(range(16)), lambda task: [task], keep=False)
    counted, received = blocks.sum(lambda block: (1, 1), nbytes)
    assert counted == 16
    assert received in arrivals


@pytest.mark.classic
def test_a_deep_tree_with_empty_partitions_and_a_broadcast(spark, monkeypatch, nothing_stays_cached):
    context, made = spark.sparkContext, []
    broadcast = context.broadcast
    monkeypatch.setattr(context, "broadcast", lambda value: made.append(broadcast(value)) or made[-1])
    large = np.arange(100_000.0)

    blocks = RddBlocks.from_tasks(context, list(range(9)), lambda task: range(task % 3), keep=True)
    assert blocks._rdd.getStorageLevel().useDisk
    assert blocks.sum(lambda block: (large[block + 1], {block: 1}), nbytes=10**9) == (12.0, {0: 6, 1: 3})
    assert len(made) == 1
    assert not made[0]._jbroadcast.isValid()
    blocks.release()


def test_the_source_is_read_once(spark, tmp_path):
    """With enough passes that Connect's server has forgotten the first one's plan."""
    clicks = to_spark(spark, make_log(1000)).coalesce(1)

    def counted(batches):
        with open(tmp_path / "reads", "a") as reads:
            reads.write("x")
        yield from batches

    model = estimator(estimator="dfm", select=3).fit(clicks.mapInArrow(counted, clicks.schema))
    assert model.summary.to_dict()["passes"] > 12
    assert (tmp_path / "reads").read_text() == "x"
