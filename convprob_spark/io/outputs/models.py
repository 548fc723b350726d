"""Saving a model or an estimator: Spark ML's metadata, beside the parts of ``model.saved.format``."""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from convprob_spark.backends.interface import Backend
from convprob_spark.errors import InputError, quote
from convprob_spark.io.outputs.targets import check_overwrite
from convprob_spark.io.storage.drafts import contents, drafting, refuse_foreign_files
from convprob_spark.io.storage.location import Location
from convprob_spark.model.fitted import FORMAT_VERSION
from convprob_spark.model.saved.folder import PACKAGE, SPARE, current_copy
from convprob_spark.model.saved.format import PART_FILES


@dataclass(frozen=True)
class SavedStage:
    """What ``pyspark.ml`` needs to know in order to load a stage."""

    class_name: str
    uid: str
    params: Mapping[str, Any]
    defaults: Mapping[str, Any]
    parts: Mapping[str, bytes]


def save_stage(backend: Backend, path: str, stage: SavedStage, overwrite: bool) -> None:
    target = backend.locate(path)
    check_model_target(target, overwrite)
    metadata = {
        "class": PACKAGE + stage.class_name,
        "timestamp": round(time.time() * 1000),
        "sparkVersion": backend.spark_version,
        "uid": stage.uid,
        "paramMap": stage.params,
        "defaultParamMap": stage.defaults,
        "format_version": FORMAT_VERSION,
    }
    _save_parts(target, {"metadata": json.dumps(metadata).encode() + b"\n", **stage.parts})


def check_model_target(target: Location, overwrite: bool) -> None:
    if not target.exists():
        return
    is_folder = target.is_folder()
    metadata = current_copy(target)[1] if is_folder else b""
    if is_folder and not metadata and set(contents(target)) <= {SPARE}:  # Empty, or a first save that was killed.
        return
    if PACKAGE.encode() not in metadata:
        raise InputError(
            f"{quote(target.given, 300)} exists and is not a convprob model, so it is never replaced. "
            "Choose another path, or remove it yourself."
        )
    refuse_foreign_files(target, {*PART_FILES, SPARE}.__contains__)
    for part in (target / name for name in PART_FILES):
        if part.exists():
            refuse_foreign_files(part, lambda name: name.startswith("part-"))
    check_overwrite(target.given, overwrite, "The model")


def _save_parts(target: Location, parts: Mapping[str, bytes]) -> None:
    """Write the parts so that the old model or the new one loads, at whatever point the run is killed."""
    if target.local_path is not None:
        with drafting(target) as draft:
            for name, content in parts.items():
                (draft.new / name).write_part(PART_FILES[name], content)
            if draft.publish_at_once():
                return
    # No renames: on an object store they are copies, and Spark Connect has none.
    in_spare, _ = current_copy(target)
    if not in_spare:  # Otherwise the spare copy is the only whole model, and must stay.
        _save_in_place(target / SPARE, parts)
    _save_in_place(target, parts)
    (target / SPARE).delete()


def _save_in_place(folder: Location, parts: Mapping[str, bytes]) -> None:
    """Delete the metadata first and write it last, so that a mix of two models never loads."""
    for name in PART_FILES:
        if name == "metadata" or name not in parts:
            (folder / name).delete()
    for name in sorted(parts, key="metadata".__eq__):
        (folder / name).write_part(PART_FILES[name], parts[name])
