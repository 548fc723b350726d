"""Saving and loading a stage: Spark ML's metadata, beside the parts of ``model.format``."""

import json
import os
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml.util import MLReader, MLWriter
from pyspark.sql import SparkSession

from convprob_spark.errors import InputError, listing, quote
from convprob_spark.ml.params import ConversionParams
from convprob_spark.model.folder import PACKAGE, SPARE, current_copy, read_stage
from convprob_spark.model.format import FORMAT_VERSION, PART_FILES, damaged
from convprob_spark.storage import Location, locate
from convprob_spark.storage.drafts import drafting
from convprob_spark.storage.foreign_files import contents, refuse_foreign_files
from convprob_spark.storage.remote import RemoteLocation

if TYPE_CHECKING:
    from convprob_spark.ml import ConversionEstimator, ConversionModel

P = TypeVar("P", "ConversionEstimator", "ConversionModel")


def check_target(target: Location, overwrite: bool) -> None:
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
    if not overwrite:
        raise InputError(
            f"{quote(target.given, 300)} exists. Pass --overwrite (in Python, write().overwrite()), or choose "
            "another path."
        )


def save_parts(target: Location, parts: Mapping[str, bytes]) -> None:
    """Wherever this is killed, the old model or the new one loads."""
    if target.local_path is not None:
        with drafting(target) as draft:
            for name, content in parts.items():
                _write_part(draft.new / name, content)
            if draft.publish_at_once():
                return
    # No renames: on an object store they are copies, and Spark Connect has none.
    in_spare, _ = current_copy(target)
    if not in_spare:  # Else it is the only whole model there is.
        _save_in_place(target / SPARE, parts)
    _save_in_place(target, parts)
    (target / SPARE).delete()


def _save_in_place(folder: Location, parts: Mapping[str, bytes]) -> None:
    """The metadata goes first and comes last, so a mix never loads."""
    for name in PART_FILES:
        if name == "metadata" or name not in parts:
            (folder / name).delete()
    for name in sorted(parts, key="metadata".__eq__):
        _write_part(folder / name, parts[name])


def _write_part(folder: Location, content: bytes) -> None:
    if not isinstance(folder, RemoteLocation):
        folder.delete()  # Spark may have given the old file another name, and a checksum.
        (folder / PART_FILES[folder.name]).write(content)
    elif folder.name == "arrays":
        rows = pq.read_table(pa.BufferReader(content)).to_pandas()
        folder.write_frame(folder.spark.createDataFrame(rows, "name string, `values` array<double>"), "parquet")
    else:
        folder.write_frame(folder.spark.createDataFrame([(content.decode().strip(),)], "value string"), "text")


class StageWriter(MLWriter):
    def __init__(self, stage: ConversionParams, name: str, parts: Mapping[str, bytes] | None = None) -> None:
        super().__init__()
        self._stage, self._name, self._parts = stage, name, dict(parts or {})

    def save(self, path: str) -> None:
        # MLWriter would delete the old model first, and leave none if the write then failed.
        self.saveImpl(path)

    def saveImpl(self, path: str) -> None:
        target = locate(self.sparkSession, os.fspath(path))
        check_target(target, self.shouldOverwrite)
        save_parts(target, {"metadata": self._metadata(self.sparkSession), **self._parts})

    def _metadata(self, spark: SparkSession) -> bytes:
        stage = self._stage
        for param in (stage.conversions, stage.warmStart):
            if not isinstance(stage._value(param.name), str | None):
                raise InputError(f"{param.name} is an object, which cannot be saved. Set it to a path, or clear it.")
        metadata = {
            "class": PACKAGE + self._name,
            "timestamp": round(time.time() * 1000),
            "sparkVersion": spark.version,
            "uid": stage.uid,
            "paramMap": {param.name: value for param, value in stage._paramMap.items()},
            "defaultParamMap": {param.name: value for param, value in stage._defaultParamMap.items()},
            "format_version": FORMAT_VERSION,
        }
        return json.dumps(metadata).encode() + b"\n"


class StageReader(MLReader[P]):
    def __init__(self, name: str, build: Callable[[Mapping[str, bytes], str], P]) -> None:
        super().__init__()
        self._name = name
        self._build: Callable[[Mapping[str, bytes], str], P] = build

    def load(self, path: str) -> P:
        path = os.fspath(path)
        parts, metadata = read_stage(locate(self.sparkSession, path), path, self._name)
        stage = self._build(parts, path)
        try:
            defaults: dict[str, Any] = metadata["defaultParamMap"]
            params: dict[str, Any] = metadata["paramMap"]
            if unknown := [name for name in (*defaults, *params) if not stage.hasParam(name)]:
                raise ValueError(f"there is no Param {listing(unknown)}")
            return stage._resetUid(metadata["uid"])._setDefault(**defaults)._set(**params)
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path, f"its metadata: {error}") from error
