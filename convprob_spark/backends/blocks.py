"""An engine holds blocks and adds up functions of them. It knows nothing of statistics.

Blocks in a list, worked on by one thread: for samples, simulation studies and tests.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, Protocol, TypeVar

from convprob_spark.additive import add

T = TypeVar("T", covariant=True)
S = TypeVar("S")


class Blocks(Protocol[T]):
    def sum(self, function: Callable[[T], S], nbytes: int = 0) -> S:
        """One pass: the total of ``function`` over the blocks, or None where there are no blocks.

        ``nbytes`` is the rough size of one result, from which an engine shapes its tree.
        """

    def derive(self, function: Callable[[Iterator[T]], Iterable[S]], keep: bool = True) -> "Blocks[S]":
        """New blocks, made from each partition's blocks.

        With ``keep`` they are made on their first pass and held until released. Without, an engine may make
        them anew on every pass, so these blocks must outlive them.
        """

    def regroup(self, function: Callable[[T], Iterable[tuple[int, S]]], partitions: int | None = None) -> "Blocks[S]":
        """One block for each key that ``function`` yields: the total of that key's values.

        With ``partitions``, the keys run from 0 to one less, and are spread to be worked on side by side.
        """

    def release(self) -> None:
        """Free what these blocks hold. Calling it twice is harmless."""


B = TypeVar("B")


class SerialBlocks(Blocks[B]):
    def __init__(self, blocks: Iterable[B]) -> None:
        self._blocks = list(blocks)

    def sum(self, function: Callable[[B], S], nbytes: int = 0) -> S:
        nothing: Any = None
        return reduce(add, map(function, self._blocks), nothing)

    def derive(self, function: Callable[[Iterator[B]], Iterable[S]], keep: bool = True) -> Blocks[S]:
        return SerialBlocks(function(iter(self._blocks)))

    def regroup(self, function: Callable[[B], Iterable[tuple[int, S]]], partitions: int | None = None) -> Blocks[S]:
        groups: dict[int, S] = {}
        for block in self._blocks:
            for key, value in function(block):
                groups[key] = add(groups.get(key), value)
        return SerialBlocks(groups.values())

    def release(self) -> None:
        """The garbage collector does it."""
