"""Housekeeping in Spark's Python workers."""

import gc
import re
import sys

_SPARKS_OWN = re.compile(r"(pyspark\.zip|py4j[^/\\]*\.zip|spark-core[^/\\]*\.jar)([/\\]|$)")

_frozen_modules = 0


def after_imports() -> None:
    """Spare a worker the work that Spark would have it do between tasks."""
    _drop_archive_importers()
    _freeze_modules()


def _freeze_modules() -> None:
    """A worker collects garbage after each task. Looking through numba's and pandas's objects takes 0.1 s each time."""
    global _frozen_modules
    if len(sys.modules) > _frozen_modules:
        _frozen_modules = len(sys.modules)
        gc.freeze()


def _drop_archive_importers() -> None:
    """Forget the importers of Spark's own archives. Python makes them again, cheaply, if it needs one.

    A worker refreshes every importer before each task. Until Python 3.13 that reads each archive's directory once
    for every package in it, which takes a quarter of a second: longer than a small pass does.
    """
    for path in [path for path in sys.path_importer_cache if _SPARKS_OWN.search(str(path))]:
        del sys.path_importer_cache[path]
