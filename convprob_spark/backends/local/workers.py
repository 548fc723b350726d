"""The threads that do the local engine's work, and the limit on the memory that they may fill."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import psutil
import scipy.linalg  # noqa: F401  Its BLAS must be loaded before the threads of each BLAS are limited.
from joblib import cpu_count
from threadpoolctl import threadpool_limits

from convprob_spark.backends.site import available_memory
from convprob_spark.errors import NeedsSparkError

T = TypeVar("T")
S = TypeVar("S")

_MEMORY_SHARE = 0.6
"""The share of the memory free at the start that a run may fill. The rest is for scratch and other programs."""


class Workers:
    def __init__(self, pool: ThreadPoolExecutor, cores: int, memory: float | None) -> None:
        """``memory`` is the number of bytes by which this process may grow, or None for no limit."""
        self._pool, self.cores, self._memory, self._process = pool, cores, memory, psutil.Process()
        self._used_at_start = self._process.memory_info().rss

    def map(self, function: Callable[[T], S], items: Iterable[T]) -> Iterator[S]:
        """Yield the results in order, so that sums do not depend on timing. Only a few items are taken ahead.

        The caller's thread iterates over ``items``, which may therefore come from another ``map``.
        """
        running: deque[Future[S]] = deque()
        try:
            for item in items:
                self.check_memory()
                running.append(self._pool.submit(function, item))
                if len(running) > self.cores + 1:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            for future in running:
                future.cancel()

    def check_memory(self, needed: int = 0) -> None:
        if self._memory is not None and self._process.memory_info().rss - self._used_at_start + needed > self._memory:
            raise NeedsSparkError(f"the log needs more than the {self._memory / 2**30:.1f} GiB of memory that is free")


@contextmanager
def start_workers(limit_memory: bool) -> Iterator[Workers]:
    """Start a thread for each core. Each works on a block of its own, so BLAS is limited to one thread."""
    cores = cpu_count()
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(cores, "convprob") as pool:
        yield Workers(pool, cores, _MEMORY_SHARE * available_memory() if limit_memory else None)
