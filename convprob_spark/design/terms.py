"""A model's terms: how each column becomes columns of the design matrix.

A ``TermGroup`` is a run of adjacent terms that come from one column. Everything that needs a term's name, position or
meaning asks the groups, so a new kind of term is a new ``Kind`` here and its values in ``Covariates.matrix``.
"""

import math
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from itertools import compress, repeat

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.design.values import Level

INTERCEPT = "(intercept)"
UNLIMITED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Numeric:
    name: str
    mean: float
    scale: float
    """The standard deviation; 0 for a column without a term: it does not vary, or was not selected."""
    has_missing: bool
    limits: tuple[float, float] = UNLIMITED
    """A value beyond these counts as the nearer of them."""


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
        """The column with only some of its terms. ``kept`` has an entry for each term."""
        if not self.width:
            return self
        has_pool, others = self.has_pool and bool(kept[-1]), self.levels[1:]
        merged = (*self.merged, *compress(others, ~kept)) if has_pool else ()
        return Categorical(self.name, (self.levels[0], *compress(others, kept)), has_pool, merged)

    def __getstate__(self) -> dict[str, object]:
        return {"name": self.name, "levels": self.levels, "has_pool": self.has_pool, "merged": self.merged}


class Kind(Enum):
    SLOPE = "slope"
    """A standardised number."""
    MISSING = "missing"
    """An indicator that a number is missing."""
    LEVELS = "levels"
    """An indicator for each level of a categorical column but the reference, and one for the pool of rare levels."""


@dataclass(frozen=True)
class TermGroup:
    kind: Kind
    column: Numeric | Categorical
    index: int
    """The column's position among the numeric columns, or among the categorical ones."""
    start: int
    """The position of the group's first term in the model."""

    @property
    def width(self) -> int:
        return self.column.width if isinstance(self.column, Categorical) else 1

    @property
    def positions(self) -> slice:
        return slice(self.start, self.start + self.width)

    def names(self) -> list[str]:
        if isinstance(self.column, Categorical):
            return self.column.terms()
        return [self.column.name if self.kind is Kind.SLOPE else f"{self.column.name}=(missing)"]

    def level_effects(self, coefficients: Floats) -> Floats:
        """The effect at each of ``Categorical.positions``. That of the reference level is 0."""
        return np.append(0.0, coefficients[self.positions])
