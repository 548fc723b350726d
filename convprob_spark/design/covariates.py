"""The fitted encoding of raw columns as terms: scaling and vocabularies. It is saved with the model.

Term 0 is the intercept. The others follow in the order of ``Covariates.groups``.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.design.block import Scaling
from convprob_spark.design.columns import Columns, RawCovariates
from convprob_spark.design.matrix import Matrix
from convprob_spark.design.terms import INTERCEPT, Categorical, Kind, Numeric, TermGroup


@dataclass(frozen=True)
class Covariates:
    columns: Columns
    numerics: tuple[Numeric, ...]
    categoricals: tuple[Categorical, ...]

    @cached_property
    def groups(self) -> tuple[TermGroup, ...]:
        """The slopes, then the missing indicators, and then each categorical column's levels."""
        sources: list[tuple[Kind, Numeric | Categorical, int]] = [
            *((Kind.SLOPE, column, j) for j, column in enumerate(self.numerics) if column.scale > 0),
            *((Kind.MISSING, column, j) for j, column in enumerate(self.numerics) if column.has_missing),
            *((Kind.LEVELS, column, j) for j, column in enumerate(self.categoricals)),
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

    @cached_property
    def width(self) -> int:
        return 1 + sum(group.width for group in self.groups)

    def is_kind(self, *kinds: Kind) -> Mask:
        """Whether each term is of one of these kinds. The intercept is of none."""
        mask = np.zeros(self.width, bool)
        for group in self.groups:
            mask[group.positions] = group.kind in kinds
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
        )

    def codes(self, raw: RawCovariates) -> Integers:
        """Each row's term in each categorical column, in the narrowest type that holds them."""
        codes = np.empty((len(self.categoricals), raw.values.shape[1]), np.min_scalar_type(self.width))
        for (column, group), found in zip(self.level_groups(), raw.categories, strict=True):
            positions = column.positions(found.levels())
            terms = np.where(positions == 0, 0, group.start + positions - 1).astype(codes.dtype)
            codes[group.index] = terms.take(found.indices)
        return codes

    def matrix(self, raw: RawCovariates) -> Matrix:
        return self.scaling.matrix(raw.values, self.codes(raw), self.width)

    def on_own_scale(self, beta: Floats) -> Floats:
        """Convert coefficients of standardised terms to those of the raw columns. A matrix is converted by rows."""
        slopes, own = self.is_kind(Kind.SLOPE), beta.copy()
        own[slopes] = (beta[slopes].T * self.scaling.inverse_scale).T
        own[0] -= self.scaling.centre @ own[slopes]
        return own

    def only(self, terms: Integers) -> "Covariates":
        """The encoding that has just the intercept and these terms, in the same order."""
        kept, numerics = np.isin(np.arange(self.width), terms), list(self.numerics)
        for group in self.groups:
            if group.kind is Kind.SLOPE and not kept[group.start]:
                numerics[group.index] = replace(numerics[group.index], scale=0.0)
            elif group.kind is Kind.MISSING and not kept[group.start]:
                numerics[group.index] = replace(numerics[group.index], has_missing=False)
        categoricals = tuple(column.only(kept[group.positions]) for column, group in self.level_groups())
        return Covariates(self.columns, tuple(numerics), categoricals)

    def pools(self, limit: int) -> Integers:
        """A map of the terms onto about ``limit``: each column keeps its commonest levels and pools the rest."""
        widths = [column.width for column in self.categoricals]
        dense = self.width - sum(widths)
        room = max(limit - dense, len(widths), 1)
        each = max(cap for cap in range(1, room + 1) if sum(min(width, cap) for width in widths) <= room)
        parts = [np.arange(dense)]
        for width in filter(None, widths):
            parts.append(parts[-1][-1] + 1 + np.minimum(np.arange(width), each - 1))
        return np.concatenate(parts).astype(np.uint32)
