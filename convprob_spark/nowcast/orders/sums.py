"""The triangle's sums of repeat orders, refunds and margins. They stay sparse, so a log without any pays nothing."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Annotated, get_args

import numpy as np
from scipy import sparse

from convprob_spark.arrays import Floats
from convprob_spark.nowcast.calendar import Calendar

Total = Annotated[Floats, None]
ByBand = Annotated[Floats, "band"]
ByLevel = Annotated[Floats, "level"]
ByLag = Annotated[sparse.csr_matrix, "lag"]
RATE, SIZE, REFUND = range(3)
"""The three *levels* that a nowcast learns: the rate of repeat orders, their size, and the rate of refunds."""


@dataclass(frozen=True)
class OrderSums:
    """Each has a row for each row of the triangle. *Due* means expected to come, of the orders that have been seen."""

    due_orders: ByBand
    due_value: ByBand
    due_refunds: ByBand
    observed: ByLevel
    expected: ByLevel
    """These two are the evidence about each level so far, in units that vary as counts do."""
    own_share: ByLevel
    """What is due, times the share of each forecast that rests on the buyer's own past, and not on the level."""
    curve_errors: ByLevel
    """The standard errors that the curves leave in what is due."""

    due_moment: Total
    """``Σ E[y²]`` over the repeat orders that are due."""
    buyer_variance: Total
    buyer_count_variance: Total
    """These two are the variances of the value and the orders that are due, from not knowing each buyer's habits."""
    refund_variance: Total
    refund_count: Total
    refundable: Total
    """These three are of the refunds that are due: their variance by chance, their number, and their greatest total."""

    first_rate: Total
    """The pending first orders, times their factors on the rate of repeat orders."""
    first_worth: Total
    """Their value, times the factors on that rate and on the size."""
    first_refund: Total
    due_refund: Total
    """These two are the value of the pending first orders and of the due ones, times their factors on refunds."""
    buyer_squares: Total
    """The sum of the squares of each buyer's net value so far."""

    margin_value: Total
    margin_total: Total
    """These two are the value of the orders that have a margin, and their profit."""
    bad_margins: Total

    repeats: ByLag
    refunded: ByLag
    """These two are the repeat orders that have been seen, and the value of the refunds."""
    priced: ByLag
    earned: ByLag
    """These two are the net value that has a margin, and its profit."""


_AXES = {each.name: get_args(each.type)[1] for each in fields(OrderSums)}


def _places(calendar: Calendar) -> dict[str, slice]:
    widths = {None: 1, "level": 3, "band": calendar.bands, "lag": calendar.lags + 1}
    ends = np.cumsum([0, *(widths[axis] for axis in _AXES.values())]).tolist()
    return {name: slice(*ends[index : index + 2]) for index, name in enumerate(_AXES)}


def width(calendar: Calendar) -> int:
    return int(_places(calendar)["earned"].stop)


def pack(calendar: Calendar, rows: int, columns: Mapping[str, Floats | sparse.csr_matrix]) -> sparse.csr_matrix:
    """Put the sums side by side. One that is not given is 0."""
    parts = (
        sparse.csr_matrix(columns[name].reshape(rows, -1) if name in columns else (rows, place.stop - place.start))
        for name, place in _places(calendar).items()
    )
    return sparse.hstack(list(parts), format="csr")


def unpack(calendar: Calendar, sums: sparse.csr_matrix) -> OrderSums:
    places = _places(calendar)
    dense = sums[:, : places["repeats"].start].toarray(order="F")
    return OrderSums(
        *(
            sums[:, place] if _AXES[name] == "lag" else dense[:, place if _AXES[name] else place.start]
            for name, place in places.items()
        )
    )
