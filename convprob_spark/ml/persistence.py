"""Spark ML's writer and reader for a stage."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from pyspark.ml.util import MLReader, MLWriter

from convprob_spark.errors import InputError, listing
from convprob_spark.io.outputs.models import SavedStage, save_stage
from convprob_spark.ml.inputs import stage_backend
from convprob_spark.ml.params import ConversionParams, given
from convprob_spark.model.saved.folder import read_stage
from convprob_spark.model.saved.format import damaged

if TYPE_CHECKING:
    from convprob_spark.ml import ConversionEstimator, ConversionModel

P = TypeVar("P", "ConversionEstimator", "ConversionModel")


class StageWriter(MLWriter):
    def __init__(self, stage: ConversionParams, name: str, parts: Mapping[str, bytes] | None = None) -> None:
        super().__init__()
        self._stage, self._name, self._parts = stage, name, dict(parts or {})

    def save(self, path: str) -> None:
        # MLWriter would delete the old model first, and leave none if the write then failed.
        self.saveImpl(path)

    def saveImpl(self, path: str) -> None:
        params = given({param.name: value for param, value in self._stage._paramMap.items()})
        defaults = given({param.name: value for param, value in self._stage._defaultParamMap.items()})
        for name in ("conversions", "warmStart", "delayPrior", "outages", "update"):
            if not isinstance(params.get(name), str | None):
                raise InputError(f"{name} is an object, which cannot be saved. Set it to a path, or clear it.")
        with stage_backend(self.sparkSession) as backend:
            saved = SavedStage(self._name, self._stage.uid, params, defaults, self._parts)
            save_stage(backend, os.fspath(path), saved, self.shouldOverwrite)


class StageReader(MLReader[P]):
    def __init__(self, name: str, build: Callable[[Mapping[str, bytes], str], P]) -> None:
        super().__init__()
        self._name = name
        self._build: Callable[[Mapping[str, bytes], str], P] = build

    def load(self, path: str) -> P:
        path = os.fspath(path)
        with stage_backend(self.sparkSession) as backend:
            parts, metadata = read_stage(backend.locate(path), path, self._name)
        stage = self._build(parts, path)
        try:
            defaults: dict[str, Any] = metadata["defaultParamMap"]
            params: dict[str, Any] = metadata["paramMap"]
            if unknown := [name for name in (*defaults, *params) if not stage.hasParam(name)]:
                raise ValueError(f"there is no Param {listing(unknown)}")
            stage._resetUid(metadata["uid"])._setDefault(**defaults)._set(**params)._after_loading()
            return stage
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path, f"its metadata: {error}") from error
