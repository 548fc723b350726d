import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from convprob_spark.kernels import moments, narrow


@given(arrays(np.float64, st.integers(0, 20), elements=st.floats() | st.floats(width=32)))
def test_narrowing_tells_whether_it_lost_anything(values):
    out = np.empty(len(values), np.float32)
    assert narrow(values, out) == np.array_equal(out.astype(np.float64), values, equal_nan=True)
    with np.errstate(over="ignore"):
        np.testing.assert_array_equal(out, values.astype(np.float32))


@given(seed=st.integers(0, 99), kind=st.sampled_from([np.float32, np.float64]))
def test_moments_are_those_of_the_values_present(seed, kind):
    random = np.random.default_rng(seed)
    values, weight = random.normal(20_000, 10, 50).astype(kind), random.random(50)
    values[: seed % 20] = np.nan
    present, kept = values[seed % 20 :].astype(np.float64), weight[seed % 20 :]
    squares = np.cov(present, aweights=kept, ddof=0) * kept.sum()
    expected = kept.sum(), np.average(present, weights=kept), squares, seed % 20
    assert moments(values, weight) == pytest.approx(expected, rel=1e-10)
