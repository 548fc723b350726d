"""A benchmark log as a cluster would hold it: a Delta table with a partition for each day."""

import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from deltalake import write_deltalake

WHERE = "day >= '1970-01-03' AND int8 <= 120"
"""It leaves out the first two days' partitions, and the few rows with an outlying count."""

_DAY = 86_400


def delta_table(log: Path) -> Path:
    """Make the table beside the log, unless it is there. It has the log's columns, and the date ``day``."""
    path, draft = log.with_name(f"{log.name}-delta"), log.with_name(f"{log.name}-delta-draft")
    if not path.exists():
        rows = ds.dataset(log).to_table()
        days = pc.divide(rows["click_time"], _DAY).cast(pa.int32()).cast(pa.date32())
        shutil.rmtree(draft, ignore_errors=True)
        write_deltalake(draft, rows.append_column("day", days), partition_by="day")
        draft.rename(path)
    return path
