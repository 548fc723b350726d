"""The triangle: conversions, seen and expected, by series, click day and lag. A nowcast reads nothing else.

A *series* is a set of values of the ``--by`` columns other than the periods, such as one campaign. A *segment* is a
level of the model's first categorical covariate, and so does not depend on ``--by``.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Annotated, TypeAlias, get_args, get_origin

import numpy as np
from scipy import sparse

from convprob_spark.arrays import Floats, Integers
from convprob_spark.events.cohorts.reporting import CLICKS
from convprob_spark.events.columns.amounts import Sign
from convprob_spark.nowcast.calendar import NO_DAY, Calendar
from convprob_spark.nowcast.orders import sums as sums_of_orders

Sparse: TypeAlias = sparse.csr_matrix

# The types of the columns that add up over clicks. Each names the column's second axis.
Total = Annotated[Floats, None]
ByBand = Annotated[Floats, "band"]
BySign = Annotated[Floats, "sign"]
ByLag = Annotated[Sparse, "lag"]
ByOrderSum = Annotated[Sparse, "order sum"]
ByParameter = Annotated[Sparse, "parameter"]


@dataclass(frozen=True)
class Triangle:
    """A row is the clicks of one series and segment on one day. Only rows with clicks or costs exist.

    All sums but the counts of rows are weighted. ``p`` is a click's probability of converting, ``F`` its maturity,
    ``q`` its ``p_pending``, ``y`` a conversion's value, and ``μ`` the model's mean for that value.
    """

    calendar: Calendar
    series: Integers
    """Numbered from 0 within a batch."""
    segment: Integers
    click_day: Integers

    clicks: Total
    reported_clicks: Total
    """Those of a restated report, whose ``clicks`` are in the units of its ``Exposure``."""
    set_aside: Total
    """Unusable rows, which are in no other column."""
    predicted: Total
    """``Σ p``."""
    due: Total
    """``Σ p F``."""
    waiting: Total
    """The clicks that may still convert."""
    pending_squares: Total
    """``Σ q²``."""
    tail: Total
    """The pending conversions that will take longer than the model's log was old."""
    expected: ByBand
    """The conversions that the model expected by the as-of, of the clicks that had not converted in an earlier band."""
    pending: ByBand
    """``Σ q``, by the band in which it will arrive."""

    seen_in_outage: Total
    """The conversions that came during a declared outage all the same."""

    cost: Total
    spend_rows: Total
    spend_gaps: Total
    """These two count the rows of ``--spend`` for the series and date, and the reasons why its cost is not known."""
    cost_signs: BySign
    value_signs: BySign
    """These two count the rows whose amount is of each ``Sign``."""
    pending_value: Total
    """``Σ q E[μ]``, over the delays that a click may still have."""
    pending_value_moment: Total
    """``Σ q E[μ²]``."""
    pending_value_squares: Total
    """``Σ (q E[μ])²``."""
    late_count: Total
    late_value: Total
    late_fitted: Total
    """These three are ``Σ 1``, ``Σ y`` and ``Σ μ``, with each conversion weighted by its lateness."""
    value_squares: Total
    value_products: Total
    fitted_squares: Total
    """These three are ``Σ y²``, ``Σ yμ`` and ``Σ μ²``."""
    draws: Total
    drawn_squares: Total
    """These two are ``Σ 1`` and ``Σ μ²``, weighted by ``ValueModel.draws``."""
    giant_value: Total
    """The part of ``Σ y`` that giant orders add. The eight sums above leave it out."""

    observed: ByLag
    value: ByLag
    """These two are the conversions that have been seen, and their ``Σ y`` with any repeat orders and refunds."""
    in_outage: ByLag
    """``Σ p`` times the share of the cell that is in a declared outage. Here a lag is in dates, and never in hours."""
    orders: ByOrderSum
    """The packed ``order_sums``."""
    gradient: ByParameter
    """Of ``Σ q`` in the model's parameters. One row of a series and day may hold that of all its segments."""

    def __len__(self) -> int:
        return len(self.series)

    @cached_property
    def age(self) -> Integers:
        """Days since the click day. Rows too old to learn from, or without a day, have the age ``calendar.ages``."""
        return np.clip(self.calendar.today - self.click_day, 0, self.calendar.ages)

    @cached_property
    def click_date(self) -> Integers:
        return np.where(self.click_day == NO_DAY, NO_DAY, self.click_day // self.calendar.days_in_date)

    @property
    def real_clicks(self) -> Floats:
        """The clicks that the user knows. NaN if the log has none."""
        reporting = self.calendar.reporting
        if reporting.exposure.measure != CLICKS:
            return np.full(len(self), np.nan)
        return self.reported_clicks if reporting.is_restated else self.clicks

    @cached_property
    def conversions(self) -> Floats:
        return row_sums(self.observed)

    @cached_property
    def order_sums(self) -> sums_of_orders.OrderSums:
        return sums_of_orders.unpack(self.calendar, self.orders)


_AXES = {each.name: get_args(each.type)[1] for each in fields(Triangle) if get_origin(each.type) is Annotated}


@dataclass(frozen=True)
class Packing:
    """Puts a triangle's sums side by side in one sparse matrix, in which they are merged, shuffled and cached.

    The columns from ``observed`` on stay sparse when they are unpacked.
    """

    calendar: Calendar
    parameters: int

    @cached_property
    def places(self) -> dict[str, slice]:
        # A change of the clocks can put one more midnight between a click and its conversion.
        widths = {None: 1, "band": self.calendar.bands, "sign": len(Sign), "lag": self.calendar.lags + 1}
        widths["order sum"] = sums_of_orders.width(self.calendar)
        ends = np.cumsum([0, *(widths.get(axis, self.parameters) for axis in _AXES.values())]).tolist()
        return {name: slice(*ends[index : index + 2]) for index, name in enumerate(_AXES)}

    @property
    def width(self) -> int:
        return self.places["gradient"].stop

    def pack(self, rows: int, columns: Mapping[str, Floats | Sparse]) -> Sparse:
        """A column that is not given is 0."""
        dense, parts = np.zeros((rows, self.places["observed"].start)), []
        for name, place in self.places.items():
            if place.start >= dense.shape[1]:
                parts.append(columns.get(name, Sparse((rows, place.stop - place.start))))
            elif name in columns:
                dense[:, place] = columns[name].reshape(rows, -1)
        return sparse.hstack([Sparse(dense), *parts], format="csr")

    def unpack(self, series: Integers, segment: Integers, click_day: Integers, sums: Sparse) -> Triangle:
        end = self.places["observed"].start
        dense, rest, columns = sums[:, :end].toarray(order="F"), sums[:, end:], {}
        for name, place in self.places.items():
            if place.start >= end:
                columns[name] = rest[:, place.start - end : place.stop - end]
            else:
                columns[name] = dense[:, place if _AXES[name] else place.start]
        return Triangle(self.calendar, series, segment, click_day, **columns)


def adding(group: Integers, groups: int, weights: Floats | None = None) -> Sparse:
    """Return the matrix that adds up the rows of each group."""
    weights = np.ones(len(group)) if weights is None else weights
    return sparse.csc_matrix((weights, group, np.arange(len(group) + 1)), (groups, len(group))).tocsr()


def totals(group: Integers, values: Floats, groups: int = 0) -> Floats:
    """Add up the values of each group."""
    return np.bincount(group, values, groups).astype(np.float64, copy=False)


def row_sums(matrix: Sparse) -> Floats:
    return np.asarray(matrix @ np.ones(matrix.shape[1]))


def ratio(top: Floats, bottom: Floats, otherwise: float = np.nan) -> Floats:
    return np.divide(top, bottom, out=np.full(bottom.shape, otherwise), where=bottom > 0)
