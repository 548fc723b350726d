"""Curves and interactions as look-up tables for one click."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.terms import Bins, Kind, Side

MISSING = -1
"""The piece index that stands for a missing number."""

PairTable = tuple[int, int, dict[Any, dict[Any, float]]]
"""An interaction: the positions of its two covariates among a click's cells, and its effects by both cells."""


@dataclass(frozen=True)
class Pieces:
    """A numeric covariate's range, cut at each knot and bin edge. One search gives its effect and its bins."""

    ends: list[float]
    """Piece ``i`` ends at ``ends[i]``, inclusive. One more piece lies beyond the last end."""
    lines: list[tuple[float, float, float]]
    """For each piece: a reference value, the effect at that value, and the slope."""


def pieces_of(covariates: Covariates, beta: Floats) -> dict[int, Pieces]:
    """Return the pieces of each numeric covariate that has a curve or an interaction, by column index."""
    ends = {j: set(column.knots) for j, column in enumerate(covariates.numerics) if column.ramps}
    for side in (side for pairs in covariates.interactions for side in (pairs.first, pairs.second)):
        if isinstance(side, Bins):
            ends.setdefault(side.index, {covariates.numerics[side.index].mean}).update(side.edges)
    return {j: _pieces(covariates, beta, j, np.array(sorted(ends[j]))) for j in sorted(ends)}


def _pieces(covariates: Covariates, beta: Floats, index: int, ends: Floats) -> Pieces:
    column = covariates.numerics[index]
    slope = sum(
        beta[group.start] / column.scale for own, group in covariates.numeric_groups(Kind.SLOPE) if own is column
    )
    terms, ramps = covariates.along(index, ends, Kind.CURVE)
    curve = ramps @ beta[terms]
    heights = curve + slope * (ends - column.mean)
    slopes = slope + np.concatenate([[0], np.diff(curve) / np.diff(ends), [0]])
    lines = np.column_stack([np.append(ends, ends[-1]), np.append(heights, heights[-1]), slopes])
    return Pieces(ends.tolist(), list(map(tuple, lines.tolist())))


def pair_tables(covariates: Covariates, beta: Floats, pieces: dict[int, Pieces]) -> list[PairTable]:
    """Return a look-up table for each interaction.

    A click's cells come in this order: the pieces of its numeric columns, its levels, and the pieces of its features.
    """
    named = len(covariates.columns.numeric)
    order = [(True, j) for j in pieces if j < named]
    order += [(False, j) for j in range(len(covariates.categoricals))] + [(True, j) for j in pieces if j >= named]
    tables = []
    for pairs, group in covariates.pair_groups():
        first, second = (_values_by_position(side, pieces) for side in (pairs.first, pairs.second))
        rows: dict[int, dict[Any, float]] = {}
        for row, place, effect in zip(*pairs.split(pairs.pairs), beta[group.positions].tolist(), strict=True):
            rows.setdefault(row, {}).update(dict.fromkeys(second[place], effect))
        one, other = (order.index((isinstance(side, Bins), side.index)) for side in (pairs.first, pairs.second))
        tables.append((one, other, {value: effects for row, effects in rows.items() for value in first[row]}))
    return tables


def _values_by_position(side: Side, pieces: dict[int, Pieces]) -> list[list[Any]]:
    if not isinstance(side, Bins):
        return [[level] for level in side.levels]
    bins = side.positions(np.array([*pieces[side.index].ends, np.inf]))
    return [*(np.flatnonzero(bins == position).tolist() for position in range(side.size - 1)), [MISSING]]
