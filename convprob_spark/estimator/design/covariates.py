"""The fitted encoding of raw columns as terms: scaling and vocabularies. It is saved with the model.

Term 0 is the intercept. The others follow in the order of ``Covariates.groups``.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import compress

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.estimator.design.block import Block, Scaling
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.design.terms import (
    INTERCEPT,
    Bins,
    Categorical,
    Interaction,
    Kind,
    Numeric,
    Side,
    TermGroup,
)
from convprob_spark.events.columns.raw import Columns, RawCovariates
from convprob_spark.kernels import look_up


@dataclass(frozen=True)
class Covariates:
    columns: Columns
    numerics: tuple[Numeric, ...]
    categoricals: tuple[Categorical, ...]
    interactions: tuple[Interaction, ...] = ()
    ridges: Mapping[tuple[Kind, str], float] = field(default_factory=dict)
    """The ridges that were learnt from the log, by ``TermGroup.key``."""

    @cached_property
    def groups(self) -> tuple[TermGroup, ...]:
        """The slopes, then the missing indicators, the curves, each categorical column's levels, and the pairs."""
        sources: list[tuple[Kind, Numeric | Categorical | Interaction, int]] = [
            *((Kind.SLOPE, column, j) for j, column in enumerate(self.numerics) if column.scale > 0),
            *((Kind.MISSING, column, j) for j, column in enumerate(self.numerics) if column.has_missing),
            *((Kind.CURVE, column, j) for j, column in enumerate(self.numerics) if column.ramps),
            *((Kind.LEVELS, column, j) for j, column in enumerate(self.categoricals)),
            *((Kind.PAIRS, column, j) for j, column in enumerate(self.interactions)),
        ]
        groups: list[TermGroup] = []
        for kind, column, index in sources:
            groups.append(TermGroup(kind, column, index, groups[-1].positions.stop if groups else 1))
        return tuple(groups)

    def numeric_groups(self, kind: Kind) -> list[tuple[Numeric, TermGroup]]:
        return [(self.numerics[group.index], group) for group in self.groups if group.kind is kind]

    def level_groups(self) -> list[tuple[Categorical, TermGroup]]:
        """An entry for every categorical column, even for one that has no term."""
        return [(self.categoricals[group.index], group) for group in self.groups if group.kind is Kind.LEVELS]

    def pair_groups(self) -> list[tuple[Interaction, TermGroup]]:
        return [(self.interactions[group.index], group) for group in self.groups if group.kind is Kind.PAIRS]

    @cached_property
    def width(self) -> int:
        return 1 + sum(group.width for group in self.groups)

    def is_kind(self, *kinds: Kind) -> Mask:
        """Whether each term is of one of these kinds. The intercept is of none."""
        mask = np.zeros(self.width, bool)
        for group in self.groups:
            mask[group.positions] = group.kind in kinds
        return mask

    def in_curves(self) -> Mask:
        """Whether each term is part of a curve: a ramp, or the slope of a number that has ramps."""
        mask = self.is_kind(Kind.CURVE)
        mask[[group.start for column, group in self.numeric_groups(Kind.SLOPE) if column.ramps]] = True
        return mask

    def terms(self) -> list[str]:
        return [INTERCEPT, *(name for group in self.groups for name in group.names())]

    @cached_property
    def scaling(self) -> Scaling:
        slopes = self.numeric_groups(Kind.SLOPE)
        return Scaling(
            np.array([group.index for _, group in slopes], np.int64),
            np.array([column.mean for column, _ in slopes], np.float64),
            np.array([1 / column.scale for column, _ in slopes], np.float64),
            np.array([group.index for _, group in self.numeric_groups(Kind.MISSING)], np.int64),
            np.array([column.limits for column, _ in slopes], np.float64).reshape(-1, 2),
            np.array([j for j, column in enumerate(self.numerics) for _ in column.ramps], np.int64),
            np.array([ramp for column in self.numerics for ramp in column.ramps], np.float64).reshape(-1, 2),
        )

    def codes(self, raw: RawCovariates) -> Integers:
        """Each row's term in each categorical column and interaction, in the narrowest type that holds them."""
        codes = self._empty_codes(raw.values.shape[1])
        for (column, group), category in zip(self.level_groups(), raw.categories, strict=True):
            positions = column.positions(category.levels())
            terms = np.where(positions == 0, 0, group.start + positions - 1).astype(codes.dtype)
            codes[group.index] = look_up(terms, category.indices)
        self._fill_pairs(codes, partial(_raw_positions, raw))
        return codes

    def recode(self, source: "Covariates", block: Block) -> Block:
        """Re-encode a block from ``source``, which has the same levels but other curves and interactions."""
        codes = self._empty_codes(len(block))
        for (_, group), (_, before) in zip(self.level_groups(), source.level_groups(), strict=True):
            terms = block.codes[group.index].astype(np.int64)
            codes[group.index] = np.where(terms == 0, 0, terms + group.start - before.start)
        self._fill_pairs(codes, partial(source.positions, block))
        return replace(block, codes=codes, scaling=self.scaling, width=self.width)

    def positions(self, block: Block, side: Side) -> Integers:
        """Each row's position on one side of an interaction. The side must have all of its column's levels."""
        if isinstance(side, Bins):
            return side.positions(block.values[side.index])
        terms, (_, group) = block.codes[side.index].astype(np.int64), self.level_groups()[side.index]
        return np.where(terms == 0, 0, terms - group.start + 1)

    def _empty_codes(self, rows: int) -> Integers:
        return np.empty((len(self.categoricals) + len(self.interactions), rows), np.min_scalar_type(self.width))

    def _fill_pairs(self, codes: Integers, positions_on: Callable[[Side], Integers]) -> None:
        positions_on = cache(positions_on)
        for pairs, group in self.pair_groups():
            places = pairs.positions(pairs.key(positions_on(pairs.first), positions_on(pairs.second)))
            codes[len(self.categoricals) + group.index] = np.where(places == 0, 0, group.start + places - 1)

    def along(self, index: int, values: Floats, *kinds: Kind) -> tuple[Integers, Floats]:
        """Evaluate the terms of number ``index`` at ``values``. Return their positions, and a row for each value."""
        alone = Covariates(self.columns, (self.numerics[index],), ())
        dense = alone.matrix(RawCovariates(np.array([values], np.float64), ())).dense
        own = [group for group in self.groups if group.column is self.numerics[index] and group.kind in kinds]
        positions = [term for group in own for term in range(group.start, group.positions.stop)]
        return np.array(positions, np.int64), dense[alone.is_kind(*kinds)].T

    def matrix(self, raw: RawCovariates) -> Matrix:
        return self.scaling.matrix(raw.values, self.codes(raw), self.width)

    def on_own_scale(self, beta: Floats) -> Floats:
        """Convert coefficients of standardised terms to those of the raw columns. A matrix is converted by rows."""
        slopes, own = self.is_kind(Kind.SLOPE), beta.copy()
        own[slopes] = (beta[slopes].T * self.scaling.inverse_scale).T
        own[0] -= self.scaling.centre @ own[slopes]
        return own

    def dense_part(self) -> "Covariates":
        """The encoding of the intercept and the numbers alone, whose terms come first."""
        return replace(self, categoricals=(), interactions=())

    def only(self, terms: Integers) -> "Covariates":
        """The encoding that has just the intercept and these terms, in the same order."""
        kept, numerics = np.isin(np.arange(self.width), terms), list(self.numerics)
        for group in self.groups:
            if group.kind is Kind.SLOPE and not kept[group.start]:
                numerics[group.index] = replace(numerics[group.index], scale=0.0)
            elif group.kind is Kind.MISSING and not kept[group.start]:
                numerics[group.index] = replace(numerics[group.index], has_missing=False)
            elif group.kind is Kind.CURVE:
                ramps = tuple(compress(numerics[group.index].ramps, kept[group.positions]))
                numerics[group.index] = replace(numerics[group.index], ramps=ramps)
        categoricals = tuple(column.only(kept[group.positions]) for column, group in self.level_groups())
        interactions = tuple(pairs.only(kept[group.positions]) for pairs, group in self.pair_groups())
        return Covariates(self.columns, tuple(numerics), categoricals, interactions, self.ridges)

    def pools(self, limit: int) -> Integers:
        """Map the terms onto about ``limit`` pools. Each column keeps its commonest levels, and pools the rest."""
        widths = [group.width for group in self.groups if group.kind in (Kind.LEVELS, Kind.PAIRS)]
        dense = self.width - sum(widths)
        room = max(limit - dense, len(widths), 1)
        each = max(cap for cap in range(1, room + 1) if sum(min(width, cap) for width in widths) <= room)
        parts = [np.arange(dense)]
        for width in filter(None, widths):
            parts.append(parts[-1][-1] + 1 + np.minimum(np.arange(width), each - 1))
        return np.concatenate(parts).astype(np.uint32)


def _raw_positions(raw: RawCovariates, side: Side) -> Integers:
    if isinstance(side, Bins):
        return side.positions(raw.values[side.index])
    category = raw.categories[side.index]
    return side.positions(category.levels()).take(category.indices)
