"""A shortcut: executors read plain Parquet files with Arrow, and skip Spark's conversion to rows and back.

It gives the same event batches as ``events.snapshot``, by the same ``rules``. It is taken only for a bare
scan of files on a local or mounted disk, whose times are numbers or timestamps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlparse

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from convprob_spark.arrays import Floats
from convprob_spark.clicklog import rules
from convprob_spark.clicklog.nanos import NANOS
from convprob_spark.clicklog.spec import LogSpec
from convprob_spark.design.columns import Columns
from convprob_spark.design.faults import Fault
from convprob_spark.design.raw import block_rows
from convprob_spark.design.values import numbers

_MAX_FILES = 2000
"""The driver reads every footer."""
_MAX_TASK_ROWS = 4_000_000
_NUMBERS = ("tinyint", "smallint", "int", "bigint", "float", "double")

Task = list[tuple[str, int]]
"""Files, each with one of its row groups."""


@dataclass(frozen=True)
class ParquetScan:
    spec: LogSpec
    sources: dict[str, str]
    """The file's column for "click", "conversion", "weight" and each covariate's alias."""
    dated: frozenset[str]
    """The time columns that Spark sees as timestamps or dates, not as numbers."""
    rows: int

    def events(self, task: Task) -> Iterator[pa.RecordBatch]:
        levels = [name for alias, name in self.sources.items() if alias[0] == "c" and alias[1:].isdigit()]
        for path, group in task:
            with pq.ParquetFile(path, read_dictionary=levels, coerce_int96_timestamp_unit="us") as file:
                names = list(dict.fromkeys(self.sources.values()))
                for batch in file.iter_batches(self.rows, [group], names, use_threads=False):
                    yield self._events({alias: batch[name] for alias, name in self.sources.items()})

    def _events(self, raw: dict[str, pa.Array]) -> pa.RecordBatch:
        spec, times = self.spec, self.spec.times
        clicks, conversions = raw.pop("click"), raw.pop("conversion")
        with np.errstate(invalid="ignore", over="ignore"):
            click = rules.click_of_moment(self._moment(clicks, "click"), rules.NUMPY)
            if spec.is_delay:
                delay = rules.delay_of_number(_number(conversions), times.delay_unit or times.unit or "s", rules.NUMPY)
            else:
                delay = rules.delay_of_moment(click, self._moment(conversions, "conversion"), rules.NUMPY)

        faults = [
            (Fault.CLICK, click == rules.UNREADABLE, clicks),
            (Fault.NO_CLICK, click == rules.NONE, None),
            (Fault.CONVERSION, delay == rules.UNREADABLE, conversions),
        ]
        if spec.is_delay and times.unit is None and times.delay_unit is None and "click" not in self.dated:
            faults.append(
                (
                    Fault.UNIT,
                    (_number(clicks) >= rules.MIN_MILLISECONDS) & (delay < rules.NONE),
                    conversions,
                )
            )
        marks = pa.nulls(len(click), pa.string())
        for fault, rows, source in reversed(faults):
            if rows.any():
                text = "" if source is None else source.cast(pa.string())
                marks = pc.if_else(rows, pc.binary_join_element_wise(fault.mark, text, ""), marks)
        return pa.RecordBatch.from_pydict({"click": _finite(click), "delay": _finite(delay), "fault": marks, **raw})

    def _moment(self, values: pa.Array, role: str) -> Floats:
        if role not in self.dated:
            return rules.moment_of_number(_number(values), self.spec.times.unit, rules.NUMPY)
        micros = values.cast(pa.timestamp("us", getattr(values.type, "tz", None)), safe=False).cast(pa.int64())
        return np.nan_to_num(numbers(micros), nan=rules.NONE)


def _number(values: pa.Array) -> Floats:
    plain = numbers(values.cast(pa.int64()) if pa.types.is_temporal(values.type) else values)
    return np.where(np.isnan(plain), -1.0, plain)


def _finite(micros: Floats) -> pa.Array:
    finite = np.isfinite(micros)
    return pa.array(np.where(finite, micros, 0).astype(np.int64), mask=~finite)


def plan_scan(
    frame: Any, spec: LogSpec, columns: Columns, fields: dict[str, Any]
) -> tuple[ParquetScan, list[Task]] | None:
    """The scan and its tasks, or None where the shortcut does not apply. ``fields`` are Spark's, by alias."""
    if spec.where or spec.key or spec.features or spec.times.format or not _is_bare_scan(frame):
        return None
    kinds = {alias: field.metadata.get(NANOS, field.dataType.simpleString()) for alias, field in fields.items()}
    if kinds["conversion"] == "date" != kinds["click"]:
        return None
    instants = ("timestamp", "timestamp_ntz", "date") if spec.times.timezone == "UTC" else ("timestamp",)
    dated = frozenset(role for role in ("click", "conversion") if kinds[role] in instants)
    for alias, kind in kinds.items():
        is_time = alias in ("click", "conversion")
        if kind not in _NUMBERS and not (alias in dated if is_time else kind in ("string", "boolean")):
            return None

    uris = [urlparse(uri) for uri in sorted(frame.inputFiles())]
    if not 0 < len(uris) <= _MAX_FILES or any(uri.scheme != "file" for uri in uris):
        return None
    sources = {alias: field.name for alias, field in fields.items()}
    groups = _row_groups([unquote(uri.path) for uri in uris], sources)
    if not groups:
        return None
    tasks = _share_out(groups, frame.sparkSession.sparkContext.defaultParallelism)
    return ParquetScan(spec, sources, dated, block_rows(columns)), tasks


def _is_bare_scan(frame: Any) -> bool:
    plan = frame._jdf.queryExecution().withCachedData()
    if plan.getClass().getSimpleName() != "LogicalRelation":
        return False
    relation = plan.relation()
    # The exact class: Delta's format extends it, and its files are not the whole truth.
    return bool(
        relation.getClass().getSimpleName() == "HadoopFsRelation"
        and relation.fileFormat().getClass().getSimpleName() == "ParquetFileFormat"
    )


def _row_groups(paths: list[str], sources: dict[str, str]) -> list[tuple[str, int, int]]:
    """Path, index and rows of each; or nothing, unless every file has each column once, with one type."""
    groups, schemas = [], set()
    for path in paths:
        try:
            footer = pq.read_metadata(path)
            schema = footer.schema.to_arrow_schema()
            types = {alias: schema.field(name).type for alias, name in sources.items()}
        except (OSError, KeyError, pa.ArrowException):
            return []
        if any(pa.types.is_temporal(kind) for alias, kind in types.items() if alias not in ("click", "conversion")):
            return []
        schemas.add(tuple(types.values()))
        groups += [(path, index, footer.row_group(index).num_rows) for index in range(footer.num_row_groups)]
    return groups if len(schemas) == 1 else []


def _share_out(groups: list[tuple[str, int, int]], cores: int) -> list[Task]:
    """Runs of row groups with about equal rows, in whole rounds of the cores."""
    total = max(sum(rows for _, _, rows in groups), 1)
    count = cores * -(-total // (cores * _MAX_TASK_ROWS))
    tasks: dict[int, Task] = {}
    before = 0
    for path, index, rows in groups:
        tasks.setdefault((2 * before + rows) * count // (2 * total + 1), []).append((path, index))
        before += rows
    return list(tasks.values())
