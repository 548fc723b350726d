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

from convprob_spark.errors import InputError, quote
from convprob_spark.ml.params import ConversionParams
from convprob_spark.model.format import FORMAT_VERSION, PART_FILES, damaged, read_json
from convprob_spark.storage import Location, locate
from convprob_spark.storage.remote import RemoteLocation

if TYPE_CHECKING:
    from convprob_spark.ml import ConversionEstimator, ConversionModel

P = TypeVar("P", "ConversionEstimator", "ConversionModel")

_PACKAGE = "convprob_spark."
"""Spark finds a stage's class by this name, so it is the public path and not the defining module."""


def check_target(target: Location, overwrite: bool) -> None:
    if target.is_vacant():
        return
    if (
        not target.is_folder()
        or any(child.name not in PART_FILES and child.name[0] not in "._" for child in target.children())
        or _PACKAGE.encode() not in _read_part(target / "metadata", b"")
    ):
        raise InputError(
            f"{quote(target.given, 300)} exists and is not a convprob model, so it is never replaced. "
            "Choose another path, or remove it yourself."
        )
    if not overwrite:
        raise InputError(
            f"{quote(target.given, 300)} exists. Pass --overwrite (in Python, write().overwrite()), or choose "
            "another path."
        )


def _read_part(folder: Location, default: bytes) -> bytes:
    files = [file for file in folder.children() if file.name.startswith("part-")] if folder.exists() else []
    return files[0].read() if len(files) == 1 else default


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
        parts = {"metadata": self._metadata(self.sparkSession), **self._parts}
        if isinstance(target, RemoteLocation):
            self._save_in_place(target, parts)
            return
        with target.replacing() as draft:
            for name, content in parts.items():
                (draft / name / PART_FILES[name]).write(content)

    def _save_in_place(self, target: RemoteLocation, parts: Mapping[str, bytes]) -> None:
        """Through Spark's writers. Until the last step the metadata has no version, so a mix never loads."""
        spark = self.sparkSession

        def write(name: str, content: bytes) -> None:
            if name == "arrays":
                rows = pq.read_table(pa.BufferReader(content)).to_pandas()
                frame, kind = spark.createDataFrame(rows, "name string, `values` array<double>"), "parquet"
            else:
                frame, kind = spark.createDataFrame([(content.decode().strip(),)], "value string"), "text"
            RemoteLocation(spark, f"{target}/{name}").write_frame(frame, kind)

        write("metadata", json.dumps({"class": _PACKAGE + self._name}).encode())
        for name in reversed(list(parts)):
            write(name, parts[name])

    def _metadata(self, spark: SparkSession) -> bytes:
        stage = self._stage
        for param in (stage.conversions, stage.warmStart):
            if not isinstance(stage._value(param.name), str | None):
                raise InputError(f"{param.name} is an object, which cannot be saved. Set it to a path, or clear it.")
        metadata = {
            "class": _PACKAGE + self._name,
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
        folder = locate(self.sparkSession, path)
        if not folder.exists():
            raise InputError(f"There is no model at {quote(path, 300)}. Check the path.")
        parts = {name: _read_part(folder / name, b"") for name in PART_FILES}
        metadata: dict[str, Any] = read_json(parts, "metadata", path)
        if metadata.get("class") != _PACKAGE + self._name:
            raise InputError(
                f"{quote(path, 300)} holds {quote(metadata.get('class'))}, not a {self._name}. Load it with that class."
            )
        stage = self._build(parts, path)
        try:
            stage._resetUid(metadata["uid"])
            stage._setDefault(**metadata["defaultParamMap"])
            return stage._set(**metadata["paramMap"])
        except (KeyError, TypeError, AttributeError) as error:
            raise damaged(path, f"its metadata: {error}") from error
