"""Retry a write to a Delta table when another writer has committed first."""

import logging
import random
import re
import time
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from convprob_spark.backends.table import Table, TimeRange, Totals
from convprob_spark.errors import InputError, quote

Write = TypeVar("Write", bound=Callable[..., dict[str, float]])

log = logging.getLogger(__name__)

_ATTEMPTS = 16
_CONFLICT = re.compile(
    # Delta on Spark.
    r"DELTA_(CONCURRENT_|METADATA_CHANGED|PROTOCOL_CHANGED)"
    r"|\b(Concurrent(Append|DeleteRead|DeleteDelete|Write)|MetadataChanged|ProtocolChanged)Exception"
    # delta-rs.
    r"|Commit failed: a concurrent transaction|(Metadata|Protocol) changed since last commit|version \d+ already exists"
)


def retrying_conflicts(write: Write) -> Write:
    """Decorate a ``DeltaTable.write``. A write of the whole table is not repeated: it would undo the other's."""

    @wraps(write)
    def retry(self: Any, table: Table, replaced: TimeRange | None, totals: Totals) -> dict[str, float]:
        for attempt in range(1 if replaced is None else _ATTEMPTS):
            time.sleep(random.uniform(0, min(attempt, 10) / 2))
            try:
                return write(self, table, replaced, totals)
            except InputError as error:
                if not _CONFLICT.search(str(error.__cause__)):
                    raise
                log.info("Another writer committed to %s first", self.path)
                conflict = error
        raise InputError(
            f"Cannot write the Delta table {quote(self.path, 300)}: another writer changed it meanwhile. Nothing of "
            "this run was committed. Run it again."
        ) from conflict

    return cast(Write, retry)
