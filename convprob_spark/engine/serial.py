"""Blocks in a list, worked on by one thread: for samples, simulation studies and tests."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, TypeVar

from convprob_spark.additive import add
from convprob_spark.engine import Blocks

T = TypeVar("T")
S = TypeVar("S")


class SerialBlocks(Blocks[T]):
    def __init__(self, blocks: Iterable[T]) -> None:
        self._blocks = list(blocks)

    def sum(self, function: Callable[[T], S], nbytes: int = 0) -> S:
        nothing: Any = None
        return reduce(add, map(function, self._blocks), nothing)

    def derive(self, function: Callable[[Iterator[T]], Iterable[S]], keep: bool = True) -> Blocks[S]:
        return SerialBlocks(function(iter(self._blocks)))

    def regroup(self, function: Callable[[T], Iterable[tuple[int, S]]], partitions: int | None = None) -> Blocks[S]:
        groups: dict[int, S] = {}
        for block in self._blocks:
            for key, value in function(block):
                groups[key] = add(groups.get(key), value)
        return SerialBlocks(groups.values())

    def release(self) -> None:
        """The garbage collector does it."""
