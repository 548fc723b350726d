"""Frames and paths as the inputs of a workflow, and its result as a frame."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from convprob_spark.backends.choice import Launch, launch_for_files, run_on_backend
from convprob_spark.backends.interface import Backend
from convprob_spark.backends.local.backend import LocalBackend
from convprob_spark.errors import InputError, NeedsSparkError, quote
from convprob_spark.events.columns.fields import ROW
from convprob_spark.events.columns.frames import column_names, frame_column, library_of
from convprob_spark.events.columns.names import folded
from convprob_spark.events.columns.raw import HISTORY
from convprob_spark.events.conversion_checks import is_state
from convprob_spark.events.keys.columns import split_names
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import Inputs, Source, open_source
from convprob_spark.options.kinds import to_names, to_path
from convprob_spark.options.naming import Naming
from convprob_spark.options.table import ALL_OPTIONS
from convprob_spark.workflows.options import FitOptions, conversion_reading

T = TypeVar("T")

_READ_ARGUMENTS = ("format", "sep", "encoding", "columns", "decimal")
NAMING = Naming(
    {name: name for name in ALL_OPTIONS if name != "scratch"} | {"input": "data", "overwrite": "overwrite=True"}
)


def run_on_path(work: Callable[[Backend, str], T], path: str | os.PathLike[str], naming: Naming = NAMING) -> T:
    """Run work that reads no log, such as saving a model. Spark is used only if the path needs it."""
    name = os.fspath(path)
    with naming.errors():
        return run_on_backend(lambda backend: work(backend, name), launch_for_files([name]), [name])


def _read_options(arguments: Mapping[str, Any], prefix: str) -> ReadOptions:
    format, sep, encoding, columns, decimal = (arguments.get(prefix + name) for name in _READ_ARGUMENTS)
    return ReadOptions(format, sep, encoding, tuple(to_names(columns or ())), decimal)


@dataclass(frozen=True)
class Given:
    """The data of one call. Each table is a frame or a path."""

    data: Any
    conversions: Any
    reading: ReadOptions
    conversion_reading: ReadOptions
    engine: str
    outages: Any = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Given":
        """Take ``data`` and the options for reading it from the arguments of a call."""
        data, conversions = to_path(arguments["data"]), to_path(arguments.get("conversions"))
        reading = _read_options(arguments, "")
        is_same = isinstance(data, str) and isinstance(conversions, str) and data == conversions
        own = conversion_reading(reading, _read_options(arguments, "conversion_"), is_same)
        return cls(data, conversions, reading, own, arguments.get("engine", "auto"), arguments.get("outages"))

    def run(
        self,
        work: Callable[[Backend, Inputs], T],
        options: FitOptions,
        also_read: Iterable[str] = (),
        other_paths: Iterable[Any] = (),
    ) -> T:
        """Open the tables on an engine, and run ``work`` on them.

        Only the columns that ``options`` or ``also_read`` names are converted to Arrow. The ``other_paths`` that the
        work uses count in the choice of engine.
        """
        tables = {"data": self.data, "conversions": self.conversions}
        for name, table in tables.items():
            if not (isinstance(table, str) or library_of(table) or (table is None and name == "conversions")):
                raise _not_a_table(name, table)
        has_frames = any(map(library_of, tables.values()))
        if has_frames and Launch(self.engine).engine == "spark":
            raise InputError('A frame is in memory already, so it is never sent to Spark. Leave out `engine="spark"`.')

        def opened(
            backend: Backend, table: Any, reading: ReadOptions, groups: Iterable[str], has_orders: bool
        ) -> Source:
            if isinstance(table, str):
                return open_source(backend, table, reading)
            assert isinstance(backend, LocalBackend)
            # Any column of the orders may tell the lines of one order from its copies.
            others = column_names(table) if has_orders and options.order_id is not None else ()
            return Source(backend.table(_as_arrow(table, _is_read(options, [*also_read, *groups, *others]))))

        def with_inputs(backend: Backend) -> T:
            outages, table = open_small(backend, "outages", self.outages), self.conversions
            clicks = opened(
                backend,
                self.data,
                self.reading.dated_by(options.snapshot_time),
                outages.table.schema.names if outages else (),
                table is None,
            )
            conversions = None if table is None else opened(backend, table, self.conversion_reading, (), True)
            return work(backend, Inputs(clicks, conversions, outages))

        paths = [
            path for path in (*tables.values(), *map(to_path, [*other_paths, self.outages])) if isinstance(path, str)
        ]
        try:
            return run_on_backend(
                with_inputs,
                Launch("local" if has_frames else self.engine),
                paths,
                [self.reading.format, self.conversion_reading.format],
            )
        except NeedsSparkError as error:
            if not has_frames:
                raise
            raise InputError(
                f"This needs Spark, because {error.cause}. Do that step yourself first, or use ConversionEstimator."
            ) from error

    def as_frame(self, rows: pa.Table) -> Any:
        """Return the rows as a frame of the same library as ``data``, or as pandas if ``data`` is a path."""
        library = library_of(self.data)
        rows = pa.table(rows.columns, rows.schema.names)  # Drop the readers' field metadata.
        if library == "polars":
            import polars

            return polars.from_arrow(rows)
        return rows if library == "pyarrow" else _as_pandas(rows)

    def extended(self, added: pa.Table) -> Any:
        """Return ``data``, with its index and types unchanged, followed by the ``added`` columns."""
        library = library_of(self.data)
        if library == "pandas":
            return self.data.assign(**{name: added[name].to_numpy() for name in added.schema.names})
        if library == "polars":
            return self.data.hstack(self.as_frame(added))
        own = pa.Table.from_batches([self.data]) if isinstance(self.data, pa.RecordBatch) else self.data
        for name in added.schema.names:
            own = own.append_column(name, added[name])
        return own


def _as_pandas(rows: pa.Table) -> Any:
    """Integers with a null become floats, as usual in pandas, unless that would round one of them."""
    frame = rows.to_pandas()
    for name, column in zip(rows.schema.names, rows.columns, strict=True):
        if column.type == pa.int64() and 0 < column.null_count < len(column):
            values = np.asarray(column.fill_null(0))
            if max(int(values.max()), -int(values.min())) > 2**53:
                import pandas

                frame[name] = pandas.arrays.IntegerArray(values, np.asarray(column.is_null()))
    return frame


def open_small(backend: Backend, argument: str, table: Any, reading: ReadOptions | None = None) -> Source | None:
    """Open the spend or the outages. They are small, so a frame is sent to whichever engine reads the clicks."""
    if table is None:
        return None
    if isinstance(path := to_path(table), str):
        return open_source(backend, path, reading or ReadOptions())
    if not library_of(table):
        raise _not_a_table(argument, table)
    return Source(backend.from_rows(_as_arrow(table, lambda name: True)))


def _not_a_table(name: str, value: object) -> InputError:
    if type(value).__module__.startswith("pyspark"):
        return InputError(f"`{name}` is a Spark DataFrame. For those, use ConversionEstimator and ConversionModel.")
    remedy = (
        "Call collect() first"
        if hasattr(value, "collect")
        else "Give a pandas or Polars frame, an Arrow table or a path"
    )
    return InputError(f"`{name}` is a {type(value).__name__}. {remedy}.")


def _is_read(options: FitOptions, others: Iterable[str]) -> Callable[[str], bool]:
    """Return a test of whether the work may read a column of a frame."""
    roles = (
        options.click_time,
        options.conversion_time,
        options.conversion_delay,
        options.snapshot_time,
        options.weight,
        options.known_time,
        options.refund_time,
        options.refund_value,
    )
    keys = [
        name
        for key in (options.key, options.conversion_key, options.order_id, options.conversion_count, options.value)
        if key
        for name in (key, *split_names(key))
    ]
    keys += [options.user, *split_names(options.user), *HISTORY] if options.user else []
    named = [
        *filter(None, roles),
        *keys,
        *options.numeric,
        *options.categorical,
        options.features or "features",
        *others,
    ]
    # An extra column does no harm, so names match whatever their punctuation, and a.b.c also matches a.b and a.
    names = {_letters(name.rsplit(".", cut)[0]) for name in named for cut in range(name.count(".") + 1)}
    condition = folded(f"{options.where or ''} {options.conversion_where or ''}").replace("``", "`")
    return lambda name: _letters(name) in names or folded(name) in condition


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, folded(name)))


def _as_arrow(frame: Any, is_read: Callable[[str], bool]) -> pa.Table:
    """Convert the columns that are read. The rest become nulls, so that error messages can still list their names."""
    names, nulls = column_names(frame), pa.nulls(len(frame))
    if repeated := [name for name in names if is_read(name) and names.count(name) > 1]:
        raise InputError(f"The frame has several columns named {quote(repeated[0])}. Rename all but one.")
    wanted = {name for name in names if is_read(name) or is_state(name)}  # A status column may show lost deals.
    columns = {name: frame_column(frame, j) if name in wanted else nulls for j, name in enumerate(names)}
    return pa.table(columns | {ROW: pa.array(np.arange(len(frame)))})
