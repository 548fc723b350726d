"""A model's terms: how each column becomes columns of the design matrix.

A ``TermGroup`` is a run of adjacent terms that come from one column, or from one pair of columns. Everything that
needs a term's name, position or meaning asks the groups, so a new kind of term is a new ``Kind`` here and its values in
``Covariates.matrix``.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from itertools import compress, pairwise, repeat

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.events.columns.values import Level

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
    """The bounds to which values are clipped."""
    ramps: tuple[tuple[float, float], ...] = ()
    """The pieces of a curve. Each is a term that is 0 up to its first value, and rises to 1 at its second.

    They lead away from the middle of the column, so a missing value, for which all are 0, counts as a typical one.
    """

    @property
    def knots(self) -> list[float]:
        return sorted({end for ramp in self.ramps for end in ramp})

    @property
    def middle(self) -> float:
        """A value at which every ramp is 0."""
        rising = min((start for start, _ in self.ramps), default=self.mean)
        return max((start for start, end in self.ramps if end < start), default=rising)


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
        return _level_term(self.name, level)

    def terms(self) -> list[str]:
        named = [self.term(level) for level in self.levels[1:]]
        return [*named, f"{self.name}=(rare)"] if self.has_pool and self.levels else named

    def positions(self, levels: list[Level] | tuple[Level, ...]) -> Integers:
        """Each level's position: 0 for the reference, ``other`` if unknown, else 1 + its term's index in the column."""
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


@dataclass(frozen=True)
class Levels:
    """A categorical column as one side of an interaction. Any other level has the position ``size``, and no pair."""

    name: str
    index: int
    levels: tuple[Level, ...]

    @property
    def size(self) -> int:
        return len(self.levels)

    @property
    def examples(self) -> tuple[Level, ...]:
        """A value for each position."""
        return self.levels

    def positions(self, values: Sequence[Level]) -> Integers:
        return np.fromiter(map(self._position.get, values, repeat(self.size)), np.int64, len(values))

    @cached_property
    def _position(self) -> dict[Level, int]:
        return {level: position for position, level in enumerate(self.levels)}

    def labels(self) -> list[str]:
        return [_level_term(self.name, level) for level in self.levels]

    def __getstate__(self) -> dict[str, object]:
        return {"name": self.name, "index": self.index, "levels": self.levels}


@dataclass(frozen=True)
class Bins:
    """A number as one side of an interaction. Each bin includes its upper edge, and missing values come last."""

    name: str
    index: int
    edges: tuple[float, ...]

    @property
    def size(self) -> int:
        return len(self.edges) + 2

    @property
    def examples(self) -> Floats:
        """A value for each position."""
        ends = [-sys.float_info.max, *self.edges, sys.float_info.max]
        return np.array([*(low / 2 + high / 2 for low, high in pairwise(ends)), np.nan])

    def positions(self, values: Floats) -> Integers:
        return np.where(np.isnan(values), self.size - 1, np.searchsorted(np.array(self.edges), values))

    def labels(self) -> list[str]:
        ends = pairwise([-math.inf, *self.edges, math.inf])
        return [*(f"{self.name}=({low:.12g}, {high:.12g}]" for low, high in ends), _level_term(self.name, None)]


Side = Levels | Bins


@dataclass(frozen=True)
class Interaction:
    """An indicator for each common pair of two columns' positions. Any other pair has only its main effects."""

    first: Side
    second: Side
    pairs: tuple[int, ...] = ()
    """The ``key`` of each pair that has a term, commonest first."""

    @property
    def name(self) -> str:
        return f"{self.first.name}:{self.second.name}"

    @property
    def width(self) -> int:
        return len(self.pairs)

    def key(self, first: Integers, second: Integers) -> Integers:
        """Combine a position on each side into one integer."""
        return first * (self.second.size + 1) + second

    def split(self, keys: Integers | tuple[int, ...]) -> tuple[Integers, Integers]:
        return np.divmod(np.asarray(keys, np.int64), self.second.size + 1)

    def is_known(self, keys: Integers) -> Mask:
        """Whether neither side of each key is a rare or unseen level."""
        first, second = self.split(keys)
        return (first < self.first.size) & (second < self.second.size)

    def positions(self, keys: Integers) -> Integers:
        """0 for a pair without a term, else 1 + the term's place."""
        known, places = self._sorted
        if (size := (self.first.size + 1) * (self.second.size + 1)) <= len(keys):  # Then a table is faster.
            table = np.zeros(size, np.int64)
            table[known[:-1]] = places[:-1]
            return table.take(keys)
        index = known.searchsorted(keys)
        return places[index] * (known[index] == keys)

    @cached_property
    def _sorted(self) -> tuple[Integers, Integers]:
        keys = np.array([*self.pairs, np.iinfo(np.int64).max], np.int64)
        return np.sort(keys), 1 + np.argsort(keys)

    def terms(self) -> list[str]:
        first, second = self.first.labels(), self.second.labels()
        return [f"{first[a]}:{second[b]}" for a, b in zip(*self.split(self.pairs), strict=True)]

    def only(self, kept: Mask) -> "Interaction":
        return Interaction(self.first, self.second, tuple(compress(self.pairs, kept)))

    def __getstate__(self) -> dict[str, object]:
        return {"first": self.first, "second": self.second, "pairs": self.pairs}


def _level_term(name: str, level: Level) -> str:
    return f"{name}={'(missing)' if level is None else level}"


class Kind(Enum):
    SLOPE = "slope"
    """A standardised number."""
    MISSING = "missing"
    """An indicator that a number is missing."""
    CURVE = "curve"
    """A number's ramps. With its slope they make a piecewise-linear curve."""
    LEVELS = "levels"
    """An indicator for each level of a categorical column but the reference, and one for the pool of rare levels."""
    PAIRS = "pairs"
    """An interaction's indicators."""


@dataclass(frozen=True)
class TermGroup:
    kind: Kind
    column: Numeric | Categorical | Interaction
    index: int
    """The column's position among the numeric columns, the categorical ones, or the interactions."""
    start: int
    """The position of the group's first term in the model."""

    @property
    def width(self) -> int:
        if isinstance(self.column, Numeric):
            return len(self.column.ramps) if self.kind is Kind.CURVE else 1
        return self.column.width

    @property
    def key(self) -> tuple[Kind, str]:
        """What identifies the group in another encoding of the same columns."""
        return self.kind, self.column.name

    @property
    def positions(self) -> slice:
        return slice(self.start, self.start + self.width)

    def names(self) -> list[str]:
        if not isinstance(self.column, Numeric):
            return self.column.terms()
        if self.kind is Kind.CURVE:
            return [f"{self.column.name} from {start:.12g} to {end:.12g}" for start, end in self.column.ramps]
        return [self.column.name if self.kind is Kind.SLOPE else f"{self.column.name}=(missing)"]

    def level_effects(self, coefficients: Floats) -> Floats:
        """The effect at each of the column's positions, starting with 0 for the reference."""
        return np.append(0.0, coefficients[self.positions])
