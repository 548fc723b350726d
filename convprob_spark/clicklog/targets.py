"""Refusing, before any work is done, an output that would destroy something."""

import fnmatch
import os
from collections.abc import Sequence

from pyspark.sql import SparkSession

from convprob_spark.clicklog.delta import TABLE, DeltaTable, split_travel, table_name
from convprob_spark.errors import InputError, quote
from convprob_spark.storage import Location, locate

MARKER = "_CONVPROB"
"""An empty file that marks a folder as an output of ours, which --overwrite may replace."""


def already_there(path: str) -> InputError:
    return InputError(f"--output {quote(path, 300)} exists. Pass --overwrite, or choose another.")


def check_apart(spark: SparkSession, path: str, flag: str, inputs: Sequence[str]) -> None:
    """Refuse an output that is an input, holds one, or would be read as part of one."""
    target = _resolved(spark, path)
    for source in (_resolved(spark, split_travel(source)[0]) for source in inputs):
        if (
            f"{source}/".startswith(f"{target}/")
            or f"{target}/".startswith(f"{source}/")
            or fnmatch.fnmatch(target, source)
        ):
            raise InputError(f"{flag} {quote(path, 300)} overlaps the input {quote(source, 300)}. Choose another.")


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


def check_path(target: Location, overwrite: bool) -> None:
    if target.is_vacant():
        return
    if not target.can_rename:
        raise InputError(
            f"--output {quote(target.given, 300)} exists, and Spark Connect cannot replace it safely, since this "
            "client does not see it. Choose a new path or a Volume, or write a Delta table."
        )
    if target.is_folder() and not (target / MARKER).exists():
        raise InputError(
            f"--output {quote(target.given, 300)} is a folder that is not an earlier output, so it is never replaced. "
            "Choose another, or remove it yourself."
        )
    if not overwrite:
        raise already_there(target.given)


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
