"""Records that add field by field, so that an engine can total them without knowing what they hold."""

from dataclasses import dataclass, fields
from typing import Any, Generic, TypeVar

A = TypeVar("A", bound="Additive")
V = TypeVar("V", int, float, str)


def add(left: Any, right: Any) -> Any:
    """The sum of two partial results. None is the identity; tuples and dicts add entry by entry."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        return tuple(add(a, b) for a, b in zip(left, right, strict=True))
    if isinstance(left, dict):
        return left | {key: add(left.get(key), value) for key, value in right.items()}
    return left + right


@dataclass(frozen=True)
class Additive:
    def __add__(self: A, other: A) -> A:
        return type(self)(*(add(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)))


@dataclass(frozen=True)
class Least(Generic[V]):
    """Addition keeps the smaller value, so the result does not depend on the order of the rows."""

    value: V

    def __add__(self, other: "Least[V]") -> "Least[V]":
        return self if self.value <= other.value else other


@dataclass(frozen=True)
class Greatest(Generic[V]):
    """Addition keeps the larger value."""

    value: V

    def __add__(self, other: "Greatest[V]") -> "Greatest[V]":
        return self if self.value >= other.value else other
