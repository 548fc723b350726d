"""Refusing, before any work is done, an output that would destroy something."""

import fnmatch
import os
import re
from collections.abc import Iterable, Sequence

from convprob_spark.backends.interface import Backend
from convprob_spark.errors import InputError, quote
from convprob_spark.io.formats.paths import TABLE, delta_path, expand_braces, split_travel, table_name
from convprob_spark.io.formats.workbooks import split_sheet
from convprob_spark.io.storage.drafts import recover, refuse_foreign_files
from convprob_spark.io.storage.local import real_path
from convprob_spark.io.storage.location import Location
from convprob_spark.io.storage.object_folders import INCOMPLETE, abandoned

MARKER = "_CONVPROB"
"""The file that marks a folder as convprob's output, which --overwrite may replace. It lists the files written."""
_UNLISTED = re.compile(r"part-\d+-.+|results\.csv|report\.html")
"""The files that count as convprob's if the marker is empty: Spark's parts, and the first release's reports."""


def mark(folder: Location, names: Iterable[str] = ()) -> None:
    """Write the marker. Beside part files it stays empty, since users may concatenate all of a folder's files."""
    (folder / MARKER).write("".join(f"{name}\n" for name in names).encode())


def check_overwrite(path: str, overwrite: bool, flag: str) -> None:
    """Refuse to replace an existing output without ``--overwrite``."""
    if not overwrite:
        raise InputError(f"{flag} {quote(path, 300)} exists. Pass --overwrite, or choose another path.")


def check_ordinary_file(target: Location, flag: str) -> None:
    if target.local_path is not None and not os.path.isfile(target.local_path):
        raise InputError(f"{flag} {quote(target.given, 300)} is a device or a pipe. Name a file or a folder.")


def check_apart(backend: Backend, path: str, flag: str, inputs: Sequence[str], role: str = "the input") -> None:
    """Refuse an output that is an input, holds one, or lies inside one. ``role`` names the inputs in the message."""
    target = _resolved(backend, path)
    for source in (_resolved(backend, split_sheet(split_travel(source)[0])[0]) for source in inputs):
        if any(_overlap(target, glob) for glob in (source, *expand_braces(source))):
            raise InputError(f"{flag} {quote(path, 300)} overlaps {role} {quote(source, 300)}. Choose another.")


def _overlap(target: str, source: str) -> bool:
    """Whether one path is the other or holds it. The source may be a glob."""
    pairs = zip(target.rstrip("/").split("/"), source.rstrip("/").split("/"), strict=False)
    if all(ours == theirs or fnmatch.fnmatch(ours, theirs.replace("[^", "[!")) for ours, theirs in pairs):
        return True
    # Two spellings of one name, where the file system ignores case.
    return os.path.exists(target) and os.path.exists(source) and os.path.samefile(target, source)


def _resolved(backend: Backend, path: str) -> str:
    if path.startswith(TABLE):
        name = table_name(path)
        if (folder := delta_path(name)) is not None:
            return _resolved(backend, folder)
        table = backend.catalog(name)
        return (TABLE + table.full_name() if table.exists() else path).lower()
    location = backend.locate(path)
    return str(location) if location.local_path is None else real_path(location.local_path)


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
    else:
        check_ordinary_file(target, flag)
    check_overwrite(target.given, overwrite, flag)


def _check_folder(folder: Location, flag: str) -> None:
    if (folder / INCOMPLETE).exists():
        raise abandoned(folder)
    if not (folder / MARKER).exists():
        raise InputError(
            f"{flag} {quote(folder.given, 300)} is a folder that is not an earlier output, so it is never replaced. "
            "Choose another, or remove it yourself."
        )
    listed = set((folder / MARKER).read().decode(errors="replace").splitlines())
    refuse_foreign_files(
        folder, lambda name: name == MARKER or (name in listed if listed else _UNLISTED.fullmatch(name))
    )


def check_table(backend: Backend, path: str, overwrite: bool, signature: str, flag: str) -> None:
    """Refuse to replace a catalog table that lacks the column ``signature``. For Delta, see ``check_delta``."""
    table = backend.catalog(table_name(path))
    if not table.exists():
        return
    check_overwrite(path, overwrite, flag)
    if signature not in table.read().schema.names:
        raise InputError(
            f'{flag} {quote(path, 300)} is a table without "{signature}", so it is not an earlier output of this kind, '
            "and is never replaced. Choose another, or drop it yourself."
        )


def check_delta(backend: Backend, path: str, flag: str, signature: str) -> bool:
    """Return whether the table exists. Refuse one without the column ``signature``, which marks an earlier output."""
    table = backend.delta(path)
    table.check_usable()
    if not table.is_delta():
        is_named = path.startswith(TABLE)
        if not backend.catalog(table_name(path)).exists() if is_named else backend.locate(path).is_vacant():
            return False
        if not table.is_delta():  # Again: another writer may have just made it.
            raise InputError(
                f"{flag} {quote(path, 300)} exists and is not a Delta table. Choose another, or remove it."
            )
    if _awaits_first_commit(backend, path):
        return False
    if signature not in table.read(None).schema.names:
        raise InputError(
            f'{flag} {quote(path, 300)} is a Delta table without "{signature}", so it is not an earlier output '
            "of this kind, and is never written to. Choose another."
        )
    return True


def _awaits_first_commit(backend: Backend, path: str) -> bool:
    """Whether the Delta log has no commit yet. Spark creates its folder first, and may be killed or overtaken."""
    if path.startswith(TABLE):
        return False
    log = backend.locate(path) / "_delta_log"
    if (log / f"{0:020}.json").exists() or (log / "_last_checkpoint").exists():
        return False
    return not any(re.match(r"\d{20}\.", child.name) for child in log.children())
