"""ConversionEstimator."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

from pyspark import keyword_only
from pyspark.ml import Estimator
from pyspark.ml.util import MLReadable, MLWritable
from pyspark.sql import DataFrame

from convprob_spark.backends.interface import Backend
from convprob_spark.ml.inputs import stage_backend, stage_inputs
from convprob_spark.ml.model import ConversionModel, fitted_of
from convprob_spark.ml.params import NAMING, ConversionParams
from convprob_spark.ml.persistence import StageReader, StageWriter
from convprob_spark.model.fitted import FittedModel
from convprob_spark.workflows.fit import fit_model
from convprob_spark.workflows.models import load_model
from convprob_spark.workflows.options import RUN_PARAMS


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
        keyCol: str | Sequence[str] | None = None,
        conversionKeyCol: str | Sequence[str] | None = None,
        conversionWhere: str | None = None,
        conversionCountCol: str | None = None,
        attribution: str | None = None,
        numericCols: Sequence[str] | None = None,
        categoricalCols: Sequence[str] | None = None,
        featuresCol: str | None = None,
        userCol: str | Sequence[str] | None = None,
        terms: str | None = None,
        smoothCols: Sequence[str] | None = None,
        interactions: Sequence[str] | None = None,
        weightCol: str | None = None,
        valueCol: str | None = None,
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
        delayPrior: ConversionModel | str | None = None,
        scratch: str | None = None,
        timeFormat: str | None = None,
        timeUnit: str | None = None,
        delayUnit: str | None = None,
        timezone: str | None = None,
        conversionTimeFormat: str | None = None,
        conversionTimeUnit: str | None = None,
        conversionTimezone: str | None = None,
    ) -> None:
        super().__init__()
        self.setParams(**{name: value for name, value in self._input_kwargs.items() if value is not None})
        self._input_kwargs = {}

    def setParams(self, **params: Any) -> "ConversionEstimator":
        return self._set(**params)

    def _fit(self, dataset: DataFrame) -> ConversionModel:
        with stage_backend(dataset.sparkSession, self.getScratch()) as backend:
            options = self._options()
            options.check(self.getConversions() is not None)
            previous, prior = _fitted(backend, self.getWarmStart()), _fitted(backend, self.getDelayPrior())
            inputs = stage_inputs(backend, dataset, self.getConversions())
            trained = fit_model(backend, inputs, options, warm_start=previous, delay_prior=prior)
        NAMING.warn(trained.fitted.metadata.warnings)
        model = self._copyValues(ConversionModel(trained.fitted)._resetUid(self.uid))
        for name in ("asOf", *RUN_PARAMS):
            model.clear(model.getParam(name))
        return model.setFeaturesCol(trained.options.features) if trained.options.features else model

    def write(self) -> StageWriter:
        return StageWriter(self, "ConversionEstimator")

    @classmethod
    def read(cls) -> StageReader["ConversionEstimator"]:
        return StageReader("ConversionEstimator", lambda parts, path: cls())


def _fitted(backend: Backend, model: ConversionModel | str | None) -> FittedModel | None:
    if model is None:
        return None
    return load_model(backend, model).fitted if isinstance(model, str) else fitted_of(model)
