"""The triangle: conversions, seen and expected, by series, click day and lag. A nowcast reads nothing else.

A *series* is a set of values of the ``--by`` columns other than the periods, such as one campaign. A *segment* is a
level of the model's first categorical covariate, and so does not depend on ``--by``.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from convprob_spark.arrays import Floats, Integers
from convprob_spark.events.columns.amounts import Sign
from convprob_spark.nowcast.calendar import NO_DAY, Calendar

Sparse: TypeAlias = sparse.csr_matrix


def _sum(over: str | None = None) -> Any:
    """Declare a column that adds up over clicks. ``over`` names its second axis, if it has one."""
    return field(metadata={"axis": over})


@dataclass(frozen=True)
class Triangle:
    """A row is the clicks of one series and segment on one day. Only rows with clicks or costs exist.

    All sums but the counts of rows are weighted. ``p`` is a click's probability of converting, ``F`` its maturity, ``q``
    its ``p_pending``, ``y`` a conversion's value, and ``μ`` the model's mean for that value.
    """

    calendar: Calendar
    series: Integers
    """Numbered from 0 within a batch."""
    segment: Integers
    click_day: Integers

    clicks: Floats = _sum()
    set_aside: Floats = _sum()
    """Unusable rows, which are in no other column."""
    predicted: Floats = _sum()
    """``Σ p``."""
    due: Floats = _sum()
    """``Σ p F``."""
    waiting: Floats = _sum()
    """The clicks that may still convert."""
    pending_squares: Floats = _sum()
    """``Σ q²``."""
    tail: Floats = _sum()
    """The pending conversions that will take longer than the model's log was old."""
    expected: Floats = _sum("band")
    """The conversions that the model expected by the as-of, of the clicks that had not converted in an earlier band."""
    pending: Floats = _sum("band")
    """``Σ q``, by the band in which it will arrive."""

    cost: Floats = _sum()
    cost_signs: Floats = _sum("sign")
    value_signs: Floats = _sum("sign")
    """These two count the rows whose amount is of each ``Sign``."""
    pending_value: Floats = _sum()
    """``Σ q E[μ]``, over the delays that a click may still have."""
    pending_value_moment: Floats = _sum()
    """``Σ q E[μ²]``."""
    pending_value_squares: Floats = _sum()
    """``Σ (q E[μ])²``."""
    late_count: Floats = _sum()
    late_value: Floats = _sum()
    late_fitted: Floats = _sum()
    """These three are ``Σ 1``, ``Σ y`` and ``Σ μ``, with each conversion weighted by its lateness."""
    value_squares: Floats = _sum()
    value_products: Floats = _sum()
    fitted_squares: Floats = _sum()
    """These three are ``Σ y²``, ``Σ yμ`` and ``Σ μ²``."""
    draws: Floats = _sum()
    drawn_squares: Floats = _sum()
    """These two are ``Σ 1`` and ``Σ μ²``, weighted by ``ValueModel.draws``."""

    observed: Sparse = _sum("lag")
    value: Sparse = _sum("lag")
    """These two are the conversions that have been seen, and their ``Σ y``."""
    gradient: Sparse = _sum("parameter")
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

    @cached_property
    def conversions(self) -> Floats:
        return row_sums(self.observed)


@dataclass(frozen=True)
class Packing:
    """Puts a triangle's sums side by side in one sparse matrix, in which they are merged, shuffled and cached."""

    calendar: Calendar
    parameters: int

    @cached_property
    def _axes(self) -> dict[str, str | None]:
        return {each.name: each.metadata["axis"] for each in fields(Triangle) if each.metadata}

    @cached_property
    def places(self) -> dict[str, slice]:
        # A change of the clocks can put one more midnight between a click and its conversion.
        widths = {None: 1, "band": self.calendar.bands, "sign": len(Sign), "lag": self.calendar.lags + 1}
        ends = np.cumsum([0, *(widths.get(axis, self.parameters) for axis in self._axes.values())]).tolist()
        return {name: slice(*ends[index : index + 2]) for index, name in enumerate(self._axes)}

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
                columns[name] = dense[:, place if self._axes[name] else place.start]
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
