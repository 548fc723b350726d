"""Refusing, before any work is done, an output that would destroy something."""

import fnmatch
import os
import re
from collections.abc import Iterable, Sequence

from pyspark.sql import SparkSession

from convprob_spark.clicklog.delta import TABLE, DeltaTable, split_travel, table_name
from convprob_spark.errors import InputError, quote
from convprob_spark.storage import Location, locate
from convprob_spark.storage.drafts import recover
from convprob_spark.storage.foreign_files import refuse_foreign_files

MARKER = "_CONVPROB"
"""Marks a folder as an output of ours, which --overwrite may replace. It lists the files that we wrote."""
_UNLISTED = re.compile(r"part-\d+-.+|results\.csv|report\.html")
"""What is ours beside an empty marker: Spark's files, and those of the first release's reports."""


def mark(folder: Location, names: Iterable[str] = ()) -> None:
    """Beside Spark's files the marker stays empty, for those who join all the folder's files."""
    (folder / MARKER).write("".join(f"{name}\n" for name in names).encode())


def already_there(path: str, flag: str) -> InputError:
    return InputError(f"{flag} {quote(path, 300)} exists. Pass --overwrite, or choose another.")


def check_apart(spark: SparkSession, path: str, flag: str, inputs: Sequence[str]) -> None:
    """Refuse an output that is an input, holds one, or would be read as part of one."""
    target = _resolved(spark, path)
    for source in (_resolved(spark, split_travel(source)[0]) for source in inputs):
        if _overlap(target, source):
            raise InputError(f"{flag} {quote(path, 300)} overlaps the input {quote(source, 300)}. Choose another.")


def _overlap(target: str, source: str) -> bool:
    """Whether one path is the other or holds it. The source may be a glob."""
    if choice := re.search(r"\{([^{}]*)\}", source):
        before, after = source[: choice.start()], source[choice.end() :]
        if any(_overlap(target, before + option + after) for option in choice[1].split(",")):
            return True
    pairs = zip(target.rstrip("/").split("/"), source.rstrip("/").split("/"), strict=False)
    if all(ours == theirs or fnmatch.fnmatch(ours, theirs.replace("[^", "[!")) for ours, theirs in pairs):
        return True
    # Two spellings of one name, where the file system ignores case.
    return os.path.exists(target) and os.path.exists(source) and os.path.samefile(target, source)


def _resolved(spark: SparkSession, path: str) -> str:
    if path.startswith(TABLE):
        name = table_name(path)
        if name.lower().startswith("delta.`"):
            return _resolved(spark, name[len("delta.`") : -1].replace("``", "`"))
        if not spark.catalog.tableExists(name):
            return path.lower()
        table = spark.catalog.getTable(name)
        return TABLE + ".".join([table.catalog or "", *(table.namespace or []), table.name]).lower()
    location = locate(spark, path)
    return str(location) if location.local_path is None else os.path.realpath(location.local_path)


def check_path(target: Location, overwrite: bool, flag: str = "--output") -> None:
    if target.can_rename:
        recover(target)
    if target.is_vacant():
        return
    if not target.can_rename:
        raise InputError(
            f"{flag} {quote(target.given, 300)} exists, and Spark Connect cannot replace it safely, since this "
            "client does not see it. Choose a new path or a Volume, or write a Delta table."
        )
    if target.is_folder():
        _check_folder(target, flag)
    elif target.local_path is not None and not os.path.isfile(target.local_path):
        raise InputError(f"{flag} {quote(target.given, 300)} is a device or a pipe. Name a file or a folder.")
    if not overwrite:
        raise already_there(target.given, flag)


def _check_folder(folder: Location, flag: str) -> None:
    if not (folder / MARKER).exists():
        raise InputError(
            f"{flag} {quote(folder.given, 300)} is a folder that is not an earlier output, so it is never replaced. "
            "Choose another, or remove it yourself."
        )
    listed = set((folder / MARKER).read().decode(errors="replace").splitlines())
    refuse_foreign_files(
        folder, lambda name: name == MARKER or (name in listed if listed else _UNLISTED.fullmatch(name))
    )


def check_table(spark: SparkSession, path: str, overwrite: bool, ours: str, flag: str) -> None:
    """For a catalog table of any format but Delta. ``ours`` is as for ``check_delta``."""
    if not spark.catalog.tableExists(table_name(path)):
        return
    if not overwrite:
        raise already_there(path, flag)
    if ours not in spark.table(table_name(path)).columns:
        raise InputError(
            f'{flag} {quote(path, 300)} is a table without "{ours}", so it is not an earlier output of this kind, '
            "and is never replaced. Choose another, or drop it yourself."
        )


def check_delta(table: DeltaTable, flag: str, ours: str) -> bool:
    """Whether the table exists. If it does it must have the column ``ours``, which shows that we wrote it."""
    table.check_usable()
    if table.is_delta():
        if ours not in table.read(None).columns:
            raise InputError(
                f'{flag} {quote(table.path, 300)} is a Delta table without "{ours}", so it is not an earlier output '
                "of this kind, and is never written to. Choose another."
            )
        return True
    spark, path = table.spark, table.path
    if spark.catalog.tableExists(table_name(path)) if path.startswith(TABLE) else not locate(spark, path).is_vacant():
        raise InputError(f"{flag} {quote(path, 300)} exists and is not a Delta table. Choose another, or remove it.")
    return False
