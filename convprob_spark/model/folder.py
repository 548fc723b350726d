"""Reading a saved stage's folder. Spark's readers come through here too, so both refuse the same things."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from convprob_spark.errors import InputError, quote
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.format import PART_FILES, damaged, decode, read_json

PACKAGE = "convprob_spark."
"""Spark finds a stage's class by this name, so it is the public path and not the defining module."""


class Entry(Protocol):
    """A file or a folder: the reading side of ``storage.Location``, which needs Spark."""

    @property
    def name(self) -> str: ...
    def __truediv__(self, name: str) -> "Entry": ...
    def exists(self) -> bool: ...
    def children(self) -> Sequence["Entry"]: ...
    def read(self) -> bytes: ...


@dataclass(frozen=True)
class SavedModel:
    fitted: FittedModel
    params: dict[str, Any]
    """The estimator's Params by name, with their defaults."""


def load_model(path: str | os.PathLike[str]) -> SavedModel:
    """A model on this machine's own file system, without Spark."""
    path = os.fspath(path)
    if "://" in path or path.startswith(("dbfs:/", "file:/")):
        raise InputError(
            f"{quote(path, 300)} is a URI, and without Spark only a plain path can be read. Copy the model's "
            "folder to this machine, or give the path at which it is mounted."
        )
    try:
        parts, metadata = read_stage(_LocalEntry(Path(path)), path, "ConversionModel")
    except OSError as error:
        raise InputError(
            f"Cannot read {quote(path, 300)}: {error.strerror or error}. Check the path and its permissions."
        ) from error
    fitted = decode(parts, path)
    try:
        return SavedModel(fitted, {**metadata["defaultParamMap"], **metadata["paramMap"]})
    except (KeyError, TypeError) as error:
        raise damaged(path, f"its metadata: {error}") from error


def read_stage(folder: Entry, path: str, name: str) -> tuple[dict[str, bytes], dict[str, Any]]:
    """The parts and the parsed metadata, once they are known to be those of the class ``name``."""
    if not folder.exists():
        raise InputError(f"There is no model at {quote(path, 300)}. Check the path.")
    parts = {part: read_part(folder / part) for part in PART_FILES}
    metadata = read_json(parts, "metadata", path)
    if metadata.get("class") != PACKAGE + name:
        raise InputError(
            f"{quote(path, 300)} holds {quote(metadata.get('class'))}, not a {name}. Load it with that class."
        )
    return parts, metadata


def read_part(folder: Entry) -> bytes:
    """The content of the folder's one part file. Empty unless there is exactly one."""
    files = [file for file in folder.children() if file.name.startswith("part-")] if folder.exists() else []
    return files[0].read() if len(files) == 1 else b""


@dataclass(frozen=True)
class _LocalEntry:
    path: Path

    @property
    def name(self) -> str:
        return self.path.name

    def __truediv__(self, name: str) -> "_LocalEntry":
        return _LocalEntry(self.path / name)

    def exists(self) -> bool:
        return self.path.exists()

    def children(self) -> list["_LocalEntry"]:
        return [_LocalEntry(child) for child in self.path.iterdir()]

    def read(self) -> bytes:
        return self.path.read_bytes()
