import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import make_log, one_block

from convprob_spark.estimator.design.sample import Sample, Sampler, row_hashes

BLOCK = one_block(make_log(2000, days=20))


def sample_of(parts, size):
    first, *others = (Sample.of(part, row_hashes(part), size) for part in parts)
    return sum(others, first).rows()


@given(seed=st.integers(0, 99), parts=st.integers(1, 30), size=st.sampled_from([1, 50, 400, 5000]))
def test_a_sample_ignores_order_and_partitions_and_counts_repeats(seed, parts, size):
    twice = np.random.default_rng(seed).permutation(np.tile(np.arange(len(BLOCK)), 2))
    found, expected = sample_of(map(BLOCK.take, np.array_split(twice, parts)), size), sample_of([BLOCK], size)
    assert len(found) == min(size, len(BLOCK))
    np.testing.assert_array_equal(found.age, expected.age)
    np.testing.assert_array_equal(found.weight, 2 * expected.weight)


@given(seed=st.integers(0, 99), parts=st.integers(1, 150), size=st.sampled_from([1, 50, 400, 5000]))
def test_samplers_give_the_same_sample_whichever_blocks_each_has_seen(seed, parts, size):
    random = np.random.default_rng(seed)
    blocks = map(BLOCK.take, np.array_split(random.integers(0, len(BLOCK), 3000), parts))
    blocks, samplers = list(blocks), [Sampler(size), Sampler(size)]
    first, *others = (samplers[random.integers(2)](block, row_hashes(block), block.converted) for block in blocks)
    found, expected = sum(others, first).rows(), sample_of([block.take(block.converted) for block in blocks], size)
    np.testing.assert_array_equal(found.age, expected.age)
    np.testing.assert_array_equal(found.weight, expected.weight)


def test_a_sample_is_like_the_whole():
    sample = sample_of([BLOCK], 500)
    for part, whole in ((sample.age, BLOCK.age), (sample.converted, BLOCK.converted)):
        assert abs(part.mean() - whole.mean()) < 3 * whole.std() / np.sqrt(500)
