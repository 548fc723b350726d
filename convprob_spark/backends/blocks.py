"""An engine holds blocks and adds up functions of them. It knows nothing of statistics.

Blocks in a list, worked on by one thread: for samples, simulation studies and tests.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, Protocol, TypeVar

from convprob_spark.additive import add

T = TypeVar("T", covariant=True)
S = TypeVar("S")


def total_of(values: Iterable[Any]) -> Any:
    """Add up partial results. The total of no results is None."""
    return reduce(add, values, None)


def totals_by_key(pairs: Iterable[tuple[int, S]]) -> dict[int, S]:
    totals: dict[int, S] = {}
    for key, value in pairs:
        totals[key] = add(totals.get(key), value)
    return totals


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
        return total_of(map(function, self._blocks))

    def derive(self, function: Callable[[Iterator[B]], Iterable[S]], keep: bool = True) -> Blocks[S]:
        return SerialBlocks(function(iter(self._blocks)))

    def regroup(self, function: Callable[[B], Iterable[tuple[int, S]]], partitions: int | None = None) -> Blocks[S]:
        return SerialBlocks(totals_by_key(pair for block in self._blocks for pair in function(block)).values())

    def release(self) -> None:
        """The garbage collector does it."""
