"""End a worker from which Spark has stopped taking results, so that its task fails and can be tried again.

A worker that writes while the JVM is still sending it rows can find both sockets full, and then waits for good.
"""

import os
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

STALL_SECONDS = 300.0


def unless_stalled(results: Iterable[T], seconds: float = STALL_SECONDS) -> Iterator[T]:
    """Yield the results. Only the wait for each to be taken is timed, however long it takes to make."""
    for result in results:
        timer = threading.Timer(seconds, _end, [seconds])
        timer.daemon = True
        timer.start()
        try:
            yield result
        finally:
            timer.cancel()


def _end(seconds: float) -> None:
    print(
        f"convprob: Spark took no result from this worker for {seconds:g} s, so it ends.", file=sys.stderr, flush=True
    )
    os._exit(1)
