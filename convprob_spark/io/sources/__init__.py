"""Open a path or a catalog table as a ``Table`` of any backend. Every command reads its input here."""

import os
import re
from dataclasses import dataclass, replace
from itertools import chain

from convprob_spark.backends.interface import Backend, DeltaTable, NoVersionsError
from convprob_spark.backends.local.backend import LocalBackend, local_backend
from convprob_spark.backends.table import Table
from convprob_spark.errors import InputError, quote, root_cause
from convprob_spark.events.spec import TimeSpec
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.formats.layouts import Listing
from convprob_spark.io.formats.paths import TABLE, named_format, split_travel, table_name
from convprob_spark.io.formats.workbooks import split_sheet
from convprob_spark.io.sources.dated_files import date_in_name, union_of, with_dates
from convprob_spark.io.sources.delimited import read_delimited
from convprob_spark.io.sources.json_lines import read_json
from convprob_spark.io.sources.packed import Unpacked, is_envelope, is_packed, unpack
from convprob_spark.io.storage.drafts import refuse_if_moved_aside
from convprob_spark.io.storage.location import Location
from convprob_spark.io.storage.object_folders import refuse_incomplete

MAX_SENT_BYTES = 256 << 20


@dataclass(frozen=True)
class Source:
    table: Table
    pinned: dict[str, str | int] | None = None
    """For a Delta table, its ``path`` and the ``version`` that every read of ``table`` sees."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Inputs:
    """The clicks, the table of their conversions if those are kept apart, and any table of declared outages."""

    clicks: Source
    conversions: Source | None = None
    outages: Source | None = None

    @property
    def tables(self) -> tuple[Table, Table | None]:
        return self.clicks.table, None if self.conversions is None else self.conversions.table

    @property
    def outage_table(self) -> Table | None:
        return None if self.outages is None else self.outages.table

    @property
    def pinned(self) -> dict[str, dict[str, str | int]]:
        sources = {"clicks": self.clicks, "conversions": self.conversions}
        return {role: source.pinned for role, source in sources.items() if source and source.pinned}

    @property
    def warnings(self) -> tuple[str, ...]:
        sources = self.clicks, self.conversions, self.outages
        return tuple(warning for source in sources if source for warning in source.warnings)


def open_inputs(
    backend: Backend, clicks: str, conversions: str | None, options: ReadOptions, own_options: ReadOptions | None = None
) -> Inputs:
    """Open the clicks and any conversions. The conversions use ``own_options``, or else ``options.shared``."""
    opened = open_source(backend, clicks, options)
    if conversions is None:
        return Inputs(opened)
    return Inputs(opened, open_source(backend, conversions, own_options or options.shared))


def open_source(backend: Backend, path: str, options: ReadOptions) -> Source:
    name, version, time = split_travel(path)
    delta = backend.delta(name)
    if named_format(name, options.format, "--format") == "delta" or delta.is_delta():
        try:
            return _read_version(delta, version, time)
        except NoVersionsError as error:
            if name != path:
                raise
            return Source(delta.read(None), warnings=(_unpinned(name, root_cause(error.__cause__ or error)),))
    if name != path and (path.startswith(TABLE) or not backend.locate(path).exists()):
        raise InputError(f"{quote(name, 300)} is not a Delta table, so it has no versions. Leave out the @ part.")
    if path.startswith(TABLE):
        table = backend.catalog(table_name(path))
        return Source(table.read(), warnings=(_unpinned(path, "it is a view"),) if table.is_view() else ())
    return _read_files(backend, path, options)


def has_dated_names(backend: Backend, path: str) -> bool:
    """Whether the path names several files, each with a date in its name."""
    try:
        return (
            not path.startswith(TABLE)
            and len(set(map(date_in_name, _list_files(backend, backend.locate(path))[0].files))) > 1
        )
    except InputError:
        return False


def _read_version(delta: DeltaTable, version: int | None, time: str | None) -> Source:
    shown = quote(delta.path, 300)
    moment = None if time is None else TimeSpec().parse_moment(time, f"The time after @ in {shown}")
    version = delta.version_at(moment) if version is None else version
    if version is None:
        raise InputError(f"{shown} has no version from {time} or before. Give a later time.")
    return Source(delta.read(version), {"path": delta.path, "version": version})


def _unpinned(name: str, cause: str) -> str:
    return (
        f"{quote(name, 300)} cannot be pinned to one version: {cause}. It is read as it stands, so do not write to its "
        "data during the run. To be able to repeat the run, copy it to a Delta table first."
    )


def _read_files(backend: Backend, path: str, options: ReadOptions) -> Source:
    root, sheet = backend.locate(path), None
    if split_sheet(path)[1] is not None and not root.exists():
        path, sheet = split_sheet(path)
        root = backend.locate(path)
    if not root.exists() and not re.search(r"[*?\[{]", path):
        refuse_if_moved_aside(root)
        raise InputError(f"There is no file or folder {quote(path, 300)}. Check the path.")
    _refuse_part_of_delta(root)
    listing, warnings = _list_files(backend, root)
    first = listing.files[0]
    kind = named_format(path, options.format, "--format") or named_format(first.name, None, "--format")
    if (kind != "parquet" and is_packed(first)) or (kind in (None, "jsonl") and is_envelope(first)):
        table, more = _read_packed(backend, unpack(listing, sheet, options))
    else:
        table, more = _read_listing(backend, listing, kind, options)
    return Source(table, warnings=warnings + more)


def _refuse_part_of_delta(root: Location) -> None:
    """A partition's folder, or a glob, would also have the files that the table has superseded."""
    folder = root
    while re.search(r"[=*?\[{]", folder.name) or "=" in folder.parent.name:
        folder = folder.parent
        if not re.search(r"[=*?\[{]", folder.name) and _has_delta_log(folder):
            raise InputError(
                f"{quote(root.given, 300)} is inside the Delta table {quote(folder.given, 300)}, whose files may hold "
                "rows that have been replaced. Name the table, and choose its rows with --where."
            )


def _has_delta_log(folder: Location) -> bool:
    try:
        return (folder / "_delta_log").exists()
    except InputError:  # The user may have no right to look above the path.
        return False


def _read_listing(
    backend: Backend, listing: Listing, kind: str | None, options: ReadOptions
) -> tuple[Table, tuple[str, ...]]:
    kind = kind or _format_of(listing.files[0])
    if options.has_dated_names and kind in ("parquet", "jsonl"):
        plain, dates = replace(options, has_dated_names=False), list(map(date_in_name, listing.files))
        tables, warnings = zip(
            *(_read_listing(backend, Listing(file, [file]), kind, plain) for file in listing.files), strict=True
        )
        return union_of(with_dates(tables, dates)), tuple(dict.fromkeys(chain(*warnings)))
    if kind == "parquet":
        return backend.read_parquet(listing), ()
    return (read_json if kind == "jsonl" else read_delimited)(backend, listing, options)


def _read_packed(backend: Backend, unpacked: Unpacked) -> tuple[Table, tuple[str, ...]]:
    """Read unpacked files with the local engine, since only this machine has them. Spark is sent the rows."""
    listing, options = unpacked.listing, unpacked.options
    _check_partitions(listing)
    kind = named_format(listing.files[0].name, options.format, "--format")
    if isinstance(backend, LocalBackend):
        table, warnings = _read_listing(backend, listing, kind, options)
        return table, unpacked.warnings + warnings
    if sum(os.path.getsize(str(file)) for file in listing.files) > MAX_SENT_BYTES:
        raise InputError(
            f"{quote(listing.root.given, 300)} unpacks to more than {MAX_SENT_BYTES >> 20} MiB, which is too much to "
            "send to Spark. Unpack it or save it as CSV, or pass --engine local."
        )
    with local_backend() as here:
        table, warnings = _read_listing(here, listing, kind, options)
        return backend.from_rows(table.collect()), unpacked.warnings + warnings


def _list_files(backend: Backend, root: Location) -> tuple[Listing, tuple[str, ...]]:
    """The files, and a warning if some were passed over."""
    files = backend.list_files(root, recursive=False)
    nested = backend.list_files(root, recursive=True) if root.exists() and root.is_folder() else files
    refuse_incomplete(files or nested)
    if not nested:
        raise InputError(f"There is no data in {quote(root.given, 300)}. Check the path.")
    if not files:
        return Listing(root, nested, is_recursive=True), ()
    listing, read = Listing(root, files), set(map(str, files))
    _check_partitions(listing)
    if not (unread := [file for file in nested if str(file) not in read]):
        return listing, ()
    warning = (
        f"{len(unread):,} of the files under {quote(root.given, 300)} are in subfolders and were not read, for example "
        f"{quote(unread[0].name)}. To read them too, end the path in /*."
    )
    return listing, (warning,)


def _check_partitions(listing: Listing) -> None:
    """Refuse files that lie beside the partitions' folders, which Spark would silently leave out."""
    examples = {tuple(listing.partition(file)): file for file in listing.files}
    if len(examples) > 1:
        one, other = (quote(file.given, 300) for file in list(examples.values())[:2])
        raise InputError(
            f"{one} and {other} are not partitioned by the same columns. Move one of them, or name the files to read "
            "with a glob."
        )


def _format_of(file: Location) -> str:
    head = file.head(2000)
    if head.startswith(b"PAR1"):
        return "parquet"
    plain = head.translate(None, b"\0\xef\xbb\xbf\xfe\xff")  # Without byte order marks, or UTF-16's zeros.
    return "jsonl" if re.match(rb"\s*(\[\s*)?\{", plain) else "csv"
