"""Read a saved stage's folder. Spark ML's readers use this too, so every reader makes the same checks."""

import json
import os
from dataclasses import dataclass
from typing import Any

from convprob_spark.errors import InputError, quote
from convprob_spark.io.storage.local import LocalLocation
from convprob_spark.io.storage.location import Location
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.saved.format import PART_FILES, damaged, decode, read_json

PACKAGE = "convprob_spark."
"""Spark finds a stage's class by this name, so it is the public path and not the defining module."""
SPARE = "_spare"
"""Where there is no atomic swap, a save first writes a whole copy into this subfolder."""

_ATTEMPTS = 5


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
    return read_model(LocalLocation.at(path))


def read_model(folder: Location) -> SavedModel:
    path = folder.given
    parts, metadata = read_stage(folder, path, "ConversionModel")
    fitted = decode(parts, path)
    try:
        return SavedModel(fitted, {**metadata["defaultParamMap"], **metadata["paramMap"]})
    except (KeyError, TypeError) as error:
        raise damaged(path, f"its metadata: {error}") from error


def read_stage(folder: Location, path: str, name: str) -> tuple[dict[str, bytes], dict[str, Any]]:
    """Return the parts and the parsed metadata, after checking that they belong to the class ``name``."""
    if not folder.exists():
        raise InputError(f"There is no model at {quote(path, 300)}. Check the path.")
    parts = _read_parts(folder, path)
    metadata = read_json(parts, "metadata", path)
    if metadata.get("class") != PACKAGE + name:
        raise InputError(
            f"{quote(path, 300)} holds {quote(metadata.get('class'))}, not a {name}. Load it with that class."
        )
    return parts, metadata


def current_copy(folder: Location) -> tuple[bool, bytes]:
    """Return whether to read the spare copy, and the metadata. A copy is complete once its metadata is valid JSON."""
    metadata = read_part(folder / "metadata")
    if not _is_json(metadata) and _is_json(spare := read_part(folder / SPARE / "metadata")):
        return True, spare
    return False, metadata


def _is_json(content: bytes) -> bool:
    try:
        json.loads(content)
    except (ValueError, RecursionError):
        return False
    return True


def _read_parts(folder: Location, path: str) -> dict[str, bytes]:
    """Read all the parts of one save. Retry if the metadata, which has a timestamp, changes meanwhile."""
    current = current_copy(folder)
    for _ in range(_ATTEMPTS):
        in_spare, metadata = before = current
        copy = folder / SPARE if in_spare else folder
        try:
            parts = {part: metadata if part == "metadata" else read_part(copy / part) for part in PART_FILES}
        except Exception:
            if (current := current_copy(folder)) == before:
                raise
        else:
            if (current := current_copy(folder)) == before:
                return parts
    raise InputError(f"The model at {quote(path, 300)} keeps changing as it is read. Load it once it has been saved.")


def read_part(folder: Location) -> bytes:
    """The content of the folder's one part file. Empty unless there is exactly one."""
    files = [file for file in folder.children() if file.name.startswith("part-")] if folder.exists() else []
    return files[0].read() if len(files) == 1 else b""
