"""Blocks in this process: for samples, simulation studies and tests."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, Generic, TypeVar

from convprob_spark.additive import add

T = TypeVar("T")
S = TypeVar("S")


class LocalBlocks(Generic[T]):
    def __init__(self, blocks: Iterable[T]) -> None:
        self._blocks = list(blocks)

    def sum(self, function: Callable[[T], S], nbytes: int = 0) -> S:
        nothing: Any = None
        return reduce(add, map(function, self._blocks), nothing)

    def derive(self, function: Callable[[Iterator[T]], Iterable[S]]) -> "LocalBlocks[S]":
        return LocalBlocks(function(iter(self._blocks)))

    def regroup(self, function: Callable[[T], Iterable[tuple[int, S]]]) -> "LocalBlocks[S]":
        groups: dict[int, S] = {}
        for block in self._blocks:
            for key, value in function(block):
                groups[key] = add(groups.get(key), value)
        return LocalBlocks(groups.values())

    def release(self) -> None:
        """The garbage collector does it."""
