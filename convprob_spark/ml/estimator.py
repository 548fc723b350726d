"""ConversionEstimator."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

from pyspark import keyword_only
from pyspark.ml import Estimator
from pyspark.ml.linalg import VectorUDT
from pyspark.ml.util import MLReadable, MLWritable
from pyspark.sql import DataFrame, SparkSession

from convprob_spark.clicklog.blocks import open_log
from convprob_spark.clicklog.dialect import ReadOptions
from convprob_spark.clicklog.sources import Source, open_source
from convprob_spark.clicklog.spec import LogSpec
from convprob_spark.engine.tracker import PassTracker
from convprob_spark.errors import InputError
from convprob_spark.fitting.fit import fit
from convprob_spark.fitting.snapshot import Log
from convprob_spark.ml.model import ConversionModel
from convprob_spark.ml.params import ConversionParams
from convprob_spark.ml.persistence import StageReader, StageWriter
from convprob_spark.spark_errors import explained


class ConversionEstimator(Estimator[ConversionModel], ConversionParams, MLReadable["ConversionEstimator"], MLWritable):
    """Fits the probability that a click converts within the window, allowing for late conversions.

    ``explainParams()`` describes each argument. None leaves a Param at its default.
    """

    _input_kwargs: dict[str, Any]

    @keyword_only
    def __init__(
        self,
        *,
        clickTimeCol: str | None = None,
        conversionTimeCol: str | None = None,
        conversionDelayCol: str | None = None,
        conversions: DataFrame | str | None = None,
        keyCol: str | None = None,
        numericCols: Sequence[str] | None = None,
        categoricalCols: Sequence[str] | None = None,
        featuresCol: str | None = None,
        weightCol: str | None = None,
        where: str | None = None,
        window: str | timedelta | None = None,
        halfLife: str | timedelta | None = None,
        asOf: str | float | date | None = None,
        estimator: str | None = None,
        delayModel: str | None = None,
        delaySample: str | None = None,
        l2: float | None = None,
        delayL2: float | None = None,
        minCount: int | None = None,
        select: int | None = None,
        maxBadShare: float | None = None,
        warmStart: ConversionModel | str | None = None,
        scratch: str | None = None,
        timeFormat: str | None = None,
        timeUnit: str | None = None,
        delayUnit: str | None = None,
        timezone: str | None = None,
    ) -> None:
        super().__init__()
        self.setParams(**{name: value for name, value in self._input_kwargs.items() if value is not None})
        self._input_kwargs = {}

    def setParams(self, **params: Any) -> "ConversionEstimator":
        return self._set(**params)

    def _fit(self, dataset: DataFrame) -> ConversionModel:
        return self._fit_tracked(Source(dataset), PassTracker())

    def _check(self) -> None:
        """Raise for any setting that is wrong whatever the data."""
        self._settings()
        self._log_spec().times.parse_as_of(self.getAsOf())
        if (self.getConversions() is None) != (self.getKeyCol() is None):
            raise InputError("--conversions and --key (keyCol) go together. Give both, or neither.")

    def _spec_for(self, dataset: DataFrame) -> LogSpec:
        spec = self._log_spec()
        unnamed = not (spec.numeric or spec.categorical or spec.features)
        if unnamed and any(f.name == "features" and isinstance(f.dataType, VectorUDT) for f in dataset.schema):
            return replace(spec, features="features")
        return spec

    def _conversions(self, spark: SparkSession, clicks: ReadOptions | None = None) -> Source | None:
        given = self.getConversions()
        if isinstance(given, str):
            return open_source(spark, given, (clicks or ReadOptions()).shared)
        return None if given is None else Source(given)

    def _open(self, dataset: DataFrame, conversions: Source | None, identify: bool = False) -> Log:
        spec, frame = self._spec_for(dataset), None if conversions is None else conversions.frame
        return open_log(dataset, frame, spec, spec.times.parse_as_of(self.getAsOf()), identify, self.getScratch())

    def _fit_tracked(self, clicks: Source, tracker: PassTracker, conversions: Source | None = None) -> ConversionModel:
        """``conversions`` is that Param's table, if the caller has opened it already."""
        self._check()
        spec, previous, spark = self._spec_for(clicks.frame), self.getWarmStart(), clicks.frame.sparkSession
        conversions = conversions or self._conversions(spark)
        if isinstance(previous, str):
            previous = ConversionModel.read().session(spark).load(previous)
        with explained():
            log = self._open(clicks.frame, conversions)
            fitted = fit(log, self._settings(), tracker, None if previous is None else previous._fitted)
        sources = {"clicks": clicks, "conversions": conversions}
        tables = {role: source.pinned for role, source in sources.items() if source and source.pinned}
        warnings = [warning for source in sources.values() if source for warning in source.warnings]
        fitted = replace(
            fitted, metadata=replace(fitted.metadata, tables=tables, warnings=warnings + fitted.metadata.warnings)
        )

        model = self._copyValues(ConversionModel(fitted)._resetUid(self.uid))
        # These belong to one fit. Above all, new clicks must not be scored as of the day the model was made.
        for param in (model.asOf, model.conversions, model.warmStart, model.scratch):
            model.clear(param)
        return model.setFeaturesCol(spec.features) if spec.features else model

    def write(self) -> StageWriter:
        return StageWriter(self, "ConversionEstimator")

    @classmethod
    def read(cls) -> StageReader["ConversionEstimator"]:
        return StageReader("ConversionEstimator", lambda parts, path: cls())
