"""The nowcast's rivals, against chainladder-python and against triangles worked by hand."""

import numpy as np
import pandas as pd
import pytest

from convprob_spark.backtest.nowcast.reserving import arrived_share, cape_cod, chain_ladder


def pending(triangle, clicks):
    """Both methods' estimates, oldest day first. The triangle has a row of new conversions by lag for each day."""
    width = len(triangle[0])
    by_lag, seen, made = np.zeros((3, 1, width))
    for age, (row, count) in enumerate(zip(triangle[::-1], clicks[::-1], strict=True)):
        by_lag[0, : len(row)] += row
        seen[0, min(age, width - 1)] += sum(row)
        made[0, min(age, width - 1)] += count
    share = arrived_share(by_lag, seen)
    return chain_ladder(seen, share)[0, ::-1], cape_cod(seen, made, share)[0, ::-1]


@pytest.mark.parametrize(("days", "lags"), [(9, 9), (20, 8)])
def test_both_methods_agree_with_chainladder_python(days, lags):
    import chainladder

    random = np.random.default_rng(days)
    clicks = random.integers(500, 3000, days)
    # chainladder-python takes a 0 for a missing value, so every day here has conversions from the start.
    new = 1 + random.poisson(np.outer(clicks * random.uniform(0.02, 0.06, days), 0.6 ** np.arange(lags)))
    triangle = [new[day, : days - day] for day in range(days)]
    rows = [
        (f"{2000 + day}-01-01", f"{2000 + day + lag}-12-31", new[day, : lag + 1].sum(), clicks[day])
        for day in range(days)
        for lag in range(days - day)
    ]
    theirs = chainladder.Triangle(  # It has no daily grain, so a year stands for a day.
        pd.DataFrame(rows, columns=["click", "arrival", "conversions", "clicks"]),
        origin="click",
        development="arrival",
        columns=["conversions", "clicks"],
        cumulative=True,
    )
    ladder = chainladder.Chainladder().fit(theirs["conversions"])
    cape = chainladder.CapeCod(trend=0, decay=1).fit(
        theirs["conversions"], sample_weight=theirs["clicks"].latest_diagonal
    )
    for ours, model in zip(pending(triangle, clicks), (ladder, cape), strict=True):
        expected = np.nan_to_num(model.ibnr_.values.ravel())[-lags:]
        assert expected[-1] > 10
        np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("triangle", "ladder", "cape"),
    [
        # A day that starts at 0 counts in the factor: (2 + 4) / (0 + 2). The rate is 7 / (100 + 100 + 100 / 3).
        ([[0, 2, 0], [2, 2], [1]], [0, 0, 2], [0, 0, 2]),
        # Nothing comes on the day of the click, so all of the last day is to come. The rate is 9 / (100 + 50).
        ([[0, 3, 3], [0, 3], [0]], [0, 3, 0], [0, 3, 6]),
        # The factor into the last lag would be 2 / 0, and is 1. The other is 2 / 1.
        ([[0, 0, 2], [1, 1], [1]], [0, 0, 1], [0, 0, 1]),
        ([[0, 0, 0], [0, 0], [0]], [0, 0, 0], [0, 0, 0]),
    ],
)
def test_triangles_with_zeros(triangle, ladder, cape):
    np.testing.assert_allclose(pending(triangle, [100] * 3), [ladder, cape], atol=1e-12)


def test_rounding_in_weighted_sums_does_not_make_a_factor():
    share = arrived_share(np.array([[0.1 + 0.2, 5.0]]), np.array([[0.3, 5.0]]))
    assert share.tolist() == [[1, 1]]
