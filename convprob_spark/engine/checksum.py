"""A check that every pass adds up the same rows.

Spark makes a lost partition again from its source. If the source is not deterministic, the passes before and after
would solve different problems, and the answer would belong to neither.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from convprob_spark.engine import Blocks
from convprob_spark.errors import InputError

T = TypeVar("T")
S = TypeVar("S")


@dataclass(frozen=True)
class ChecksummedBlocks(Blocks[T]):
    """Blocks that each have a ``fingerprint``. Those must add up to this one, modulo 2⁶⁴."""

    blocks: Blocks[T]
    fingerprint: int

    def sum(self, function: Callable[[T], S], nbytes: int = 0) -> S:
        found = self.blocks.sum(partial(_with_fingerprint, function), nbytes)
        if found is None or (found[1] - self.fingerprint) % 2**64:
            raise InputError(
                "The log changed during the fit: some of it had to be read again, and had other rows. The source "
                "is not deterministic (rand, limit, the current time), or is being written to. Save it to files or "
                "a Delta table, and fit that."
            )
        total: S = found[0]
        return total

    def derive(self, function: Callable[[Iterator[T]], Iterable[S]], keep: bool = True) -> Blocks[S]:
        return self.blocks.derive(function, keep)

    def regroup(self, function: Callable[[T], Iterable[tuple[int, S]]], partitions: int | None = None) -> Blocks[S]:
        return self.blocks.regroup(function, partitions)

    def release(self) -> None:
        self.blocks.release()


def _with_fingerprint(function: Callable[[Any], Any], block: Any) -> tuple[Any, int]:
    return function(block), block.fingerprint
