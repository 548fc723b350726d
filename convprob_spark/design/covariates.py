"""The fitted encoding of raw columns as terms: scaling and vocabularies. It is saved with the model.

Terms come in this order: the intercept, the numbers, their missing indicators, then each categorical
column's levels without the commonest, and its pool of rare levels.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, compress, repeat

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.design.block import Scaling
from convprob_spark.design.columns import Columns, RawCovariates
from convprob_spark.design.matrix import Matrix
from convprob_spark.design.values import Level

INTERCEPT = "(intercept)"


@dataclass(frozen=True)
class Numeric:
    name: str
    mean: float
    scale: float
    """The standard deviation; 0 for a column without a term: it does not vary, or was not selected."""
    has_missing: bool


@dataclass(frozen=True)
class Categorical:
    name: str
    levels: tuple[Level, ...]
    """Commonest first. The first is the reference. Empty where every level is rare."""
    has_pool: bool
    merged: tuple[Level, ...] = ()
    """Levels whose term was not selected. They score as the reference, and not as the pool."""

    @property
    def width(self) -> int:
        return max(len(self.levels) + self.has_pool - 1, 0)

    def term(self, level: Level) -> str:
        return f"{self.name}={'(missing)' if level is None else level}"

    def terms(self) -> list[str]:
        named = [self.term(level) for level in self.levels[1:]]
        return [*named, f"{self.name}=(rare)"] if self.has_pool and self.levels else named

    def positions(self, levels: list[Level] | tuple[Level, ...]) -> Integers:
        """0 for the reference, else 1 + the term's place in this column. Other levels take ``other``."""
        return np.fromiter(map(self._position.get, levels, repeat(self.other)), np.int64, len(levels))

    @property
    def other(self) -> int:
        """The position of a rare or unseen level: the pool, or the reference where there is none."""
        return len(self.levels) if self.has_pool else 0

    @cached_property
    def _position(self) -> dict[Level, int]:
        return dict.fromkeys(self.merged, 0) | {level: position for position, level in enumerate(self.levels)}

    def only(self, kept: Mask) -> "Categorical":
        """``kept`` has an entry for each term."""
        if not self.width:
            return self
        has_pool, others = self.has_pool and bool(kept[-1]), self.levels[1:]
        merged = (*self.merged, *compress(others, ~kept)) if has_pool else ()
        return Categorical(self.name, (self.levels[0], *compress(others, kept)), has_pool, merged)

    def __getstate__(self) -> dict[str, object]:
        return {"name": self.name, "levels": self.levels, "has_pool": self.has_pool, "merged": self.merged}


@dataclass(frozen=True)
class Covariates:
    columns: Columns
    numerics: tuple[Numeric, ...]
    categoricals: tuple[Categorical, ...]

    @cached_property
    def varying(self) -> list[Numeric]:
        return [numeric for numeric in self.numerics if numeric.scale > 0]

    @cached_property
    def flagged(self) -> list[Numeric]:
        return [numeric for numeric in self.numerics if numeric.has_missing]

    @property
    def dense_width(self) -> int:
        return 1 + len(self.varying) + len(self.flagged)

    @cached_property
    def offsets(self) -> list[int]:
        """The first term of each categorical column, and last the number of terms."""
        return list(accumulate((column.width for column in self.categoricals), initial=self.dense_width))

    @property
    def width(self) -> int:
        return self.offsets[-1]

    def terms(self) -> list[str]:
        return [
            INTERCEPT,
            *(numeric.name for numeric in self.varying),
            *(f"{numeric.name}=(missing)" for numeric in self.flagged),
            *(term for column in self.categoricals for term in column.terms()),
        ]

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(
            np.array([j for j, numeric in enumerate(self.numerics) if numeric.scale > 0], np.int64),
            np.array([numeric.mean for numeric in self.varying], np.float64),
            np.array([1 / numeric.scale for numeric in self.varying], np.float64),
            np.array([j for j, numeric in enumerate(self.numerics) if numeric.has_missing], np.int64),
        )

    def codes(self, raw: RawCovariates) -> Integers:
        """Each row's term in each categorical column, in the narrowest type that holds them."""
        codes = np.empty((len(self.categoricals), raw.values.shape[1]), np.min_scalar_type(self.width))
        for j, (column, found) in enumerate(zip(self.categoricals, raw.categories, strict=True)):
            positions = column.positions(found.levels())
            terms = np.where(positions == 0, 0, self.offsets[j] + positions - 1).astype(codes.dtype)
            codes[j] = terms.take(found.indices)
        return codes

    def matrix(self, raw: RawCovariates) -> Matrix:
        return self.scaling.matrix(raw.values, self.codes(raw), self.width)

    def on_own_scale(self, beta: Floats) -> Floats:
        """Coefficients of standardised terms as coefficients of the columns themselves. Linear, by rows."""
        numbers = slice(1, 1 + len(self.varying))
        own = beta.copy()
        own[numbers] = (beta[numbers].T * self.scaling.inverse_scale).T
        own[0] -= self.scaling.centre @ own[numbers]
        return own

    def only(self, terms: Integers) -> "Covariates":
        """The encoding that has just the intercept and these terms, in the same order."""
        kept = np.isin(np.arange(self.width), terms)
        slopes, flags = iter(kept[1:]), iter(kept[1 + len(self.varying) :])
        numerics = tuple(
            replace(
                numeric,
                scale=numeric.scale if numeric.scale > 0 and next(slopes) else 0.0,
                has_missing=numeric.has_missing and bool(next(flags)),
            )
            for numeric in self.numerics
        )
        parts = np.split(kept, self.offsets)[1:-1]
        categoricals = tuple(column.only(part) for column, part in zip(self.categoricals, parts, strict=True))
        return Covariates(self.columns, numerics, categoricals)

    def pools(self, most: int) -> Integers:
        """A map of the terms onto about ``most``: each column keeps its commonest levels and pools the rest."""
        widths = [column.width for column in self.categoricals]
        room = max(most - self.dense_width, len(widths), 1)
        each = max(cap for cap in range(1, room + 1) if sum(min(width, cap) for width in widths) <= room)
        parts = [np.arange(self.dense_width)]
        for width in filter(None, widths):
            parts.append(parts[-1][-1] + 1 + np.minimum(np.arange(width), each - 1))
        return np.concatenate(parts).astype(np.uint32)
