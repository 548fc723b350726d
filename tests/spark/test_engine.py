import numpy as np
import pytest
from support import estimator, make_log, to_spark

from convprob_spark.backends.spark.rdd_blocks import RddBlocks
from convprob_spark.backends.spark.tree import tree_depth


@pytest.mark.parametrize(
    ("partitions", "nbytes", "depth"),
    [(1, 0, 1), (200, 80_000, 1), (10_000, 80_000, 2), (4, 10**9, 1), (200, 72 * 10**6, 4)],
)
def test_the_tree_deepens_with_the_partitions_and_the_size_of_the_sums(partitions, nbytes, depth):
    assert tree_depth(partitions, nbytes) == depth


@pytest.mark.classic
def test_a_deep_tree_with_empty_partitions_and_a_broadcast(spark, monkeypatch, nothing_stays_cached):
    context, made = spark.sparkContext, []
    broadcast = context.broadcast
    monkeypatch.setattr(context, "broadcast", lambda value: made.append(broadcast(value)) or made[-1])
    large = np.arange(100_000.0)

    blocks = RddBlocks.from_tasks(context, list(range(9)), lambda task: range(task % 3))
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
