"""What a path says before anything is opened: a catalog table, a Delta version, or a format."""

import os
import re
from collections.abc import Iterable

from convprob_spark.errors import InputError, check_choice, quote
from convprob_spark.io.storage.local import plain_path

TABLE = "table:"
FORMATS = ("csv", "tsv", "jsonl", "parquet", "delta")
_SUFFIXES = {name: name for name in FORMATS} | {"json": "jsonl", "ndjson": "jsonl"}
_COMPRESSED = re.compile(r"\.(gz|bz2|deflate|lz4|snappy|zst)$")
_TRAVEL = re.compile(r"(.+)@(?:v(\d{1,18})|(\d{4}-\d\d-\d\d[-\dT:.+Z ]*))")
_NAME_PART = r"`(?:[^`]|``)+`|\w+"


def named_format(path: str, given: str | None, flag: str) -> str | None:
    """The format that the flag or else the path's ending names."""
    if given is not None:
        check_choice(flag, _SUFFIXES.get(given.lower(), given), FORMATS)
        return _SUFFIXES[given.lower()]
    stem, _, suffix = _COMPRESSED.sub("", path.rstrip("/" + os.sep).lower()).rpartition(".")
    return _SUFFIXES.get(suffix) if stem else None


def split_travel(path: str) -> tuple[str, int | None, str | None]:
    """Split a path into the table, the version after ``@v``, and the time after ``@``."""
    match = _TRAVEL.fullmatch(path)
    return (path, None, None) if match is None else (match[1], int(match[2]) if match[2] else None, match[3])


def table_name(path: str) -> str:
    """The name after ``table:``, checked to be nothing but a name, so that it is safe in SQL."""
    name = path.removeprefix(TABLE)
    if not re.fullmatch(rf"(?:{_NAME_PART})(?:\.(?:{_NAME_PART}))*", name):
        raise InputError(
            f"{quote(path, 300)} is not a table's name. Write it like table:shop.clicks or table:`odd name`."
        )
    return name


def delta_path(name: str) -> str | None:
    """The path in a table's name like delta.`/ads/clicks`, or None for any other name."""
    return name[len("delta.`") : -1].replace("``", "`") if name.lower().startswith("delta.`") else None


def why_not_local(path: str) -> str | None:
    """Why only Spark can reach the path, or None if it is on this machine."""
    if path.startswith(TABLE):
        return f"{quote(path, 300)} is a catalog table"
    return f"{quote(path, 300)} is on a remote file system" if plain_path(path) is None else None


def expand_braces(glob: str) -> list[str]:
    """Expand a glob with alternatives like ``{a,b}`` into plain globs."""
    choice = re.search(r"\{([^{}]*)\}", glob)
    if choice is None:
        return [glob]
    before, after = glob[: choice.start()], glob[choice.end() :]
    return [expanded for option in choice[1].split(",") for expanded in expand_braces(before + option + after)]


def needs_delta(paths: Iterable[str], formats: Iterable[str | None]) -> bool:
    """Whether a run touches a Delta table, as far as can be told before Spark starts."""
    tables = [split_travel(path)[0] for path in paths]
    return "delta" in (kind.lower() for kind in formats if kind) or any(
        re.match(r"table:delta\.|.+\.delta/*$", table.lower()) or os.path.isdir(f"{plain_path(table)}/_delta_log")
        for table in tables
    )
