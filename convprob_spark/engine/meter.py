"""Counts and times the passes of a fit, and tells a listener of each."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from convprob_spark.engine import Blocks

T = TypeVar("T")
S = TypeVar("S")

log = logging.getLogger(__name__)


@dataclass
class Meter:
    listener: Callable[[str], None] = lambda text: None
    passes: int = 0
    pass_seconds: float = 0.0
    read_seconds: float = 0.0
    stages: dict[str, int] = field(default_factory=dict)
    """The passes of each stage."""

    def watch(self, blocks: Blocks[T], stage: str) -> Blocks[T]:
        return _Watched(blocks, stage, self)

    def read(self, blocks: Blocks[T], function: Callable[[T], S], nbytes: int) -> S:
        """The first sum over blocks that come from the source. That is the read, and not a pass."""
        self.listener("Reading the log")
        started = time.perf_counter()
        total = blocks.sum(function, nbytes)
        self.read_seconds += time.perf_counter() - started
        log.info("Read the log in %.2f s", self.read_seconds)
        return total


@dataclass(frozen=True)
class _Watched(Blocks[T]):
    blocks: Blocks[T]
    stage: str
    meter: Meter

    def sum(self, function: Callable[[T], S], nbytes: int = 0) -> S:
        self.meter.passes += 1
        self.meter.stages[self.stage] = self.meter.stages.get(self.stage, 0) + 1
        self.meter.listener(f"{self.stage} (pass {self.meter.passes})")
        started = time.perf_counter()
        total = self.blocks.sum(function, nbytes)
        seconds = time.perf_counter() - started
        self.meter.pass_seconds += seconds
        log.info("Pass %d took %.2f s: %s", self.meter.passes, seconds, self.stage)
        return total

    def derive(self, function: Callable[[Iterator[T]], Iterable[S]], keep: bool = True) -> Blocks[S]:
        return self.blocks.derive(function, keep)

    def regroup(self, function: Callable[[T], Iterable[tuple[int, S]]], partitions: int | None = None) -> Blocks[S]:
        return self.blocks.regroup(function, partitions)

    def release(self) -> None:
        self.blocks.release()
