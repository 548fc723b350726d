"""Wrappers that watch a fit's passes: one counts and reports them, and one checks that their rows never change."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from convprob_spark.backends.blocks import Blocks
from convprob_spark.errors import InputError

T = TypeVar("T")
S = TypeVar("S")

log = logging.getLogger(__name__)


@dataclass
class PassTracker:
    listener: Callable[[str], None] = lambda text: None
    passes: int = 0
    read_seconds: float = 0.0
    stages: dict[str, int] = field(default_factory=dict)
    """The number of passes in each stage."""

    def track(self, blocks: Blocks[T], stage: str) -> Blocks[T]:
        return _TrackedBlocks(blocks, stage, self)

    def read(self, blocks: Blocks[T], function: Callable[[T], S], nbytes: int) -> S:
        """Run the first sum over blocks that come from the source. It counts as the read, and not as a pass."""
        self.listener("Reading the log")
        started = time.perf_counter()
        total = blocks.sum(function, nbytes)
        self.read_seconds += time.perf_counter() - started
        log.info("Read the log in %.2f s", self.read_seconds)
        return total


@dataclass(frozen=True)
class _WrappedBlocks(Blocks[T]):
    """Leaves everything but ``sum`` to the blocks that it wraps."""

    blocks: Blocks[T]

    def derive(self, function: Callable[[Iterator[T]], Iterable[S]], keep: bool = True) -> Blocks[S]:
        return self.blocks.derive(function, keep)

    def regroup(self, function: Callable[[T], Iterable[tuple[int, S]]], partitions: int | None = None) -> Blocks[S]:
        return self.blocks.regroup(function, partitions)

    def release(self) -> None:
        self.blocks.release()


@dataclass(frozen=True)
class _TrackedBlocks(_WrappedBlocks[T]):
    stage: str
    tracker: PassTracker

    def sum(self, function: Callable[[T], S], nbytes: int = 0) -> S:
        self.tracker.passes += 1
        self.tracker.stages[self.stage] = self.tracker.stages.get(self.stage, 0) + 1
        self.tracker.listener(f"{self.stage} (pass {self.tracker.passes})")
        started = time.perf_counter()
        total = self.blocks.sum(function, nbytes)
        log.info("Pass %d took %.2f s: %s", self.tracker.passes, time.perf_counter() - started, self.stage)
        return total


@dataclass(frozen=True)
class ChecksummedBlocks(_WrappedBlocks[T]):
    """Checks on every pass that the blocks' fingerprints add up to ``fingerprint``, modulo 2⁶⁴.

    Spark recomputes a lost partition from its source. If the source is not deterministic, the passes before and after
    would solve different problems.
    """

    fingerprint: int

    def sum(self, function: Callable[[T], S], nbytes: int = 0) -> S:
        result = self.blocks.sum(partial(_with_fingerprint, function), nbytes)
        if result is None or (result[1] - self.fingerprint) % 2**64:
            raise InputError(
                "The log changed during the fit: some of it had to be read again, and had other rows. The source "
                "is not deterministic (rand, limit, the current time), or is being written to. Save it to files or "
                "a Delta table, and fit that."
            )
        total: S = result[0]
        return total


def _with_fingerprint(function: Callable[[Any], Any], block: Any) -> tuple[Any, int]:
    return function(block), block.fingerprint
