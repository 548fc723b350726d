"""Blocks in this machine's memory."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeVar

from joblib import Parallel, delayed

from convprob_spark.backends.blocks import Blocks, SerialBlocks, total_of, totals_by_key
from convprob_spark.backends.local.workers import Workers

T = TypeVar("T")
S = TypeVar("S")

Partition = Callable[[], Iterable[T]]


class ThreadBlocks(Blocks[T]):
    """Each thread takes one partition at a time. The kernels release the GIL."""

    def __init__(self, workers: Workers, make: Callable[[], list[Partition[T]]], keep: bool) -> None:
        self._workers, self._make, self._keep = workers, make, keep
        self._kept: list[list[T]] | None = None

    @classmethod
    def of(cls, workers: Workers, make: Callable[[], list[T]]) -> "ThreadBlocks[T]":
        """The blocks that ``make`` returns when they are first needed."""
        return cls(workers, lambda: _share_out(make()), keep=True)

    def _partitions(self) -> list[Partition[T]]:
        if self._kept is None and self._keep:
            self._kept = list(self._workers.map(lambda partition: list(partition()), self._make()))
        return self._make() if self._kept is None else [blocks.__iter__ for blocks in self._kept]

    def sum(self, function: Callable[[T], S], nbytes: int = 0) -> S:
        partitions = self._partitions()
        self._workers.check_memory(nbytes * min(self._workers.cores, len(partitions)))
        return total_of(self._workers.map(lambda partition: total_of(map(function, partition())), partitions))

    def derive(self, function: Callable[[Iterator[T]], Iterable[S]], keep: bool = True) -> Blocks[S]:
        def derived(partition: Partition[T]) -> Iterable[S]:
            return function(iter(partition()))

        return ThreadBlocks(self._workers, lambda: [partial(derived, each) for each in self._partitions()], keep)

    def regroup(self, function: Callable[[T], Iterable[tuple[int, S]]], partitions: int | None = None) -> Blocks[S]:
        groups = self.sum(lambda block: totals_by_key(function(block))) or {}
        blocks = [groups[key] for key in sorted(groups)]
        if partitions is None:
            return ThreadBlocks.of(self._workers, blocks.copy)
        return ProcessBlocks(blocks, self._workers.cores)

    def release(self) -> None:
        self._kept, self._keep = None, False


class ProcessBlocks(SerialBlocks[T]):
    """Runs each block's task in a process. A whole fit of small data spends its time in Python, and holds the GIL."""

    def __init__(self, blocks: list[T], cores: int) -> None:
        super().__init__(blocks)
        self._cores = cores

    def sum(self, function: Callable[[T], S], nbytes: int = 0) -> S:
        processes = Parallel(self._cores if len(self._blocks) > 1 else 1, max_nbytes=None)
        return total_of(processes(map(delayed(function), self._blocks)))


def _share_out(blocks: list[T]) -> list[Partition[T]]:
    """Group blocks into partitions. The grouping ignores the number of cores, so sums are reproducible."""
    size = min(max(len(blocks) // 32, 1), 8)
    return [blocks[start : start + size].__iter__ for start in range(0, len(blocks), size)]
