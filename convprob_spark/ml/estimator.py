"""ConversionEstimator."""

from typing import TYPE_CHECKING, Any

from pyspark.ml import Estimator
from pyspark.ml.util import MLReadable, MLWritable
from pyspark.sql import DataFrame

from convprob_spark.backends.interface import Backend
from convprob_spark.ml.inputs import stage_backend, stage_inputs
from convprob_spark.ml.model import ConversionModel, fitted_of
from convprob_spark.ml.params import NAMING, ConversionParams
from convprob_spark.ml.persistence import StageReader, StageWriter
from convprob_spark.model.fitted import FittedModel
from convprob_spark.options.signatures import with_options
from convprob_spark.options.table import FIT_OPTIONS, RUN_PARAMS
from convprob_spark.workflows.models import TrainedModel, load_model
from convprob_spark.workflows.update import check_flags, refit, with_models_options

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from convprob_spark.options.stubs import EstimatorArguments


class ConversionEstimator(Estimator[ConversionModel], ConversionParams, MLReadable["ConversionEstimator"], MLWritable):
    """A pyspark.ml Estimator of the probability that a click converts within the window, allowing for delays.

    Examples
    --------
    >>> estimator = ConversionEstimator(clickTimeCol="clicked_at", conversionTimeCol="ordered_at")
    >>> model = estimator.setCategoricalCols(["campaign"]).fit(clicks)
    """

    @with_options(NAMING, [*FIT_OPTIONS, "scratch", "outages", "whole_fit_every"], unset=True)
    def __init__(
        self,
        *,
        conversions: DataFrame | str | None = None,
        warmStart: ConversionModel | str | None = None,
        delayPrior: ConversionModel | str | None = None,
        update: ConversionModel | str | None = None,
        **options: "Unpack[EstimatorArguments]",
    ) -> None:
        """Set the Params. None leaves a Param at its default.

        Parameters
        ----------
        conversions : DataFrame | str | None
            The table of conversions, if they are not in the log: a DataFrame, a path or ``table:NAME``.

        Examples
        --------
        >>> estimator = ConversionEstimator(clickTimeCol="clicked_at", conversionTimeCol="ordered_at", window="14d")
        """
        super().__init__()
        params = {
            "conversions": conversions,
            "warmStart": warmStart,
            "delayPrior": delayPrior,
            "update": update,
            **options,
        }
        self.setParams(**{name: value for name, value in params.items() if value is not None})

    def setParams(self, **params: Any) -> "ConversionEstimator":
        """Set several Params, and return the estimator.

        Parameters
        ----------
        params : keywords
            Any of the constructor's arguments.

        Examples
        --------
        >>> estimator = ConversionEstimator().setParams(window="14d", l2=10)
        """
        return self._set(**params)

    def _fit(self, dataset: DataFrame) -> ConversionModel:
        with stage_backend(dataset.sparkSession, self.getScratch()) as backend:
            earlier, every = _trained(backend, self.getUpdate()), self.getWholeFitEvery()
            check_flags(earlier is not None, every)
            options = with_models_options(self._options(), earlier)
            options.check(self.getConversions() is not None)
            previous, prior = _fitted(backend, self.getWarmStart()), _fitted(backend, self.getDelayPrior())
            inputs = stage_inputs(backend, dataset, self.getConversions(), self.getOutages())
            trained = refit(
                backend, inputs, options, warm_start=previous, delay_prior=prior, update=earlier, whole_fit_every=every
            )
        NAMING.warn(trained.fitted.metadata.warnings)
        model = self._copyValues(ConversionModel(trained.fitted)._resetUid(self.uid))
        if self.getClickTimeCol() is None and earlier is not None:
            model._set(**trained.options.to_params())
        for name in ("asOf", *RUN_PARAMS):
            model.clear(model.getParam(name))
        return model.setFeaturesCol(trained.options.features) if trained.options.features else model

    def write(self) -> StageWriter:
        """Return the writer that ``save`` uses. A Param that holds a DataFrame or a model cannot be saved.

        Examples
        --------
        >>> ConversionEstimator(window="14d").write().overwrite().save(f"{folder}/estimator")
        """
        return StageWriter(self, "ConversionEstimator")

    @classmethod
    def read(cls) -> StageReader["ConversionEstimator"]:
        """Return the reader that ``load`` uses.

        Examples
        --------
        >>> estimator = ConversionEstimator.read().load(f"{folder}/estimator")
        """
        return StageReader("ConversionEstimator", lambda parts, path: cls())


def _trained(backend: Backend, model: ConversionModel | str | None) -> TrainedModel | None:
    if model is None:
        return None
    return load_model(backend, model) if isinstance(model, str) else TrainedModel(fitted_of(model), model._options())


def _fitted(backend: Backend, model: ConversionModel | str | None) -> FittedModel | None:
    if model is None:
        return None
    return load_model(backend, model).fitted if isinstance(model, str) else fitted_of(model)
