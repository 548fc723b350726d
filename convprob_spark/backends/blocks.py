"""Blocks: pieces of data that an engine holds between passes. The engine only adds up functions of them."""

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
        """Return new blocks, made from each partition's blocks.

        With ``keep``, they are made on their first pass and held until released. Without it, an engine may make them
        again on every pass, so the original blocks must outlive them.
        """

    def regroup(self, function: Callable[[T], Iterable[tuple[int, S]]], partitions: int | None = None) -> "Blocks[S]":
        """One block for each key that ``function`` yields: the total of that key's values.

        With ``partitions``, the keys are ``range(partitions)``, and their blocks are processed in parallel.
        """

    def release(self) -> None:
        """Free what these blocks hold. Calling it twice is harmless."""


B = TypeVar("B")


class SerialBlocks(Blocks[B]):
    """Blocks in a list, processed by one thread: for samples, simulation studies and tests."""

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
