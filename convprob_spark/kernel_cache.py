"""Numba's cache, for code that may run from a zip or without a home folder."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba


def cached_if_possible(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return the function for numba to compile, with a cache only if there is a writable folder for one."""
    try:
        if os.path.exists(function.__code__.co_filename):
            return numba.njit(cache=True, **options)(function)
        # For code in a zip, numba ignores NUMBA_CACHE_DIR, and does not try its folder until the first call.
        with _cache_home(os.environ.get("NUMBA_CACHE_DIR")):
            kernel = numba.njit(cache=True, **options)(function)
        os.makedirs(kernel.stats.cache_path, exist_ok=True)
        tempfile.TemporaryFile(dir=kernel.stats.cache_path).close()
    except (OSError, RuntimeError, ValueError):
        return numba.njit(**options)(function)
    return kernel


@contextmanager
def _cache_home(folder: str | None) -> Iterator[None]:
    earlier = os.environ.get("XDG_CACHE_HOME")
    if folder:
        os.environ["XDG_CACHE_HOME"] = folder
    try:
        yield
    finally:
        if earlier is None:
            os.environ.pop("XDG_CACHE_HOME", None)
        else:
            os.environ["XDG_CACHE_HOME"] = earlier
