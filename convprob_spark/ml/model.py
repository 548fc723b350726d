"""ConversionModel."""

import os
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

from pyspark.ml import Model
from pyspark.ml.param import Param, Params
from pyspark.ml.util import MLReadable, MLWritable
from pyspark.sql import DataFrame

from convprob_spark.errors import InputError
from convprob_spark.ml.inputs import stage_backend, stage_inputs, stage_source
from convprob_spark.ml.params import NAMING, ConversionParams
from convprob_spark.ml.persistence import StageReader, StageWriter
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.saved.format import decode, encode
from convprob_spark.nowcast.grouping import CLICK_DAY, group_names
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.report.model.summary import ModelSummary
from convprob_spark.workflows.models import TrainedModel
from convprob_spark.workflows.nowcast import nowcast
from convprob_spark.workflows.options import to_switch
from convprob_spark.workflows.score import score


class ConversionModel(Model, ConversionParams, MLReadable["ConversionModel"], MLWritable):
    """Made by ``ConversionEstimator.fit`` or ``ConversionModel.load``.

    ``transform`` keeps every row and column. It adds ``p_conversion``, ``p_se``, ``p_lower`` and ``p_upper``,
    and ``p_pending`` where the click time and conversion columns are there, or where ``conversions`` is set.
    A model with ``valueCol`` adds ``expected_value``, and ``setLabels(True)`` adds ``p_label``.
    """

    # It has no default, so a saved stage holds it only if it was set.
    labels: "Param[bool]" = Param(
        Params._dummy(), "labels", "whether to add p_label, on which to train another learner", to_switch
    )

    def __init__(self, _fitted: FittedModel | None = None) -> None:
        super().__init__()
        self._held = _fitted
        self._saved_condition: str | None = None
        """The ``conversionWhere`` that the model was loaded with, until the user sets one."""

    def setConversionWhere(self, value: Any) -> "ConversionModel":
        self._saved_condition = None
        return self._set(conversionWhere=value)

    def getLabels(self) -> bool:
        return bool(self._value("labels"))

    def setLabels(self, value: bool) -> "ConversionModel":
        return self._set(labels=value)

    def _after_loading(self) -> None:
        self._saved_condition = self.getConversionWhere()

    def _trained(self) -> TrainedModel:
        is_saved = self.getConversionWhere() == self._saved_condition
        return TrainedModel(fitted_of(self), self._options(), has_saved_condition=is_saved)

    @property
    def summary(self) -> ModelSummary:
        return ModelSummary(fitted_of(self))

    def _transform(self, dataset: DataFrame) -> DataFrame:
        with stage_backend(dataset.sparkSession) as backend:
            model = self._trained()
            found = score(model, stage_inputs(backend, dataset, self.getConversions()), labels=self.getLabels())
            NAMING.warn(found.warnings)
            return backend.lasting_frame(found.table)

    def nowcast(
        self,
        dataset: DataFrame,
        by: str | Sequence[str] = CLICK_DAY,
        *,
        conversions: DataFrame | str | os.PathLike[str] | None = None,
        where: str | None = None,
        horizon: str | timedelta | None = None,
        cost: str | None = None,
        spend: DataFrame | str | os.PathLike[str] | None = None,
        spendDate: str | None = None,
        targetCpa: float | None = None,
        targetRoas: float | None = None,
    ) -> DataFrame:
        """A row for each group of clicks: its conversions so far, and its final count and rate with 95% bounds.

        ``by`` names columns, or ``day``, ``week`` or ``month``. The moment is ``asOf``, or else the latest click.
        ``conversions`` is their table, if they are not in the log: a DataFrame, a path or ``table:NAME``.
        ``where`` chooses the clicks. That of the fit is not inherited.
        ``cost`` names a column of the clicks, or of the table ``spend``, and adds the CPA and the ROAS.
        """
        with stage_backend(dataset.sparkSession) as backend:
            model = self._trained()
            money = {"cost": cost, "spend_date": spendDate, "target_cpa": targetCpa, "target_roas": targetRoas}
            asked = NowcastOptions.of(stage_source(backend, spend), horizon=horizon, **money)
            with nowcast(model, stage_inputs(backend, dataset, conversions), group_names(by), where, asked) as found:
                NAMING.warn(found.warnings)
                return backend.lasting_frame(found.table)

    def write(self) -> StageWriter:
        return StageWriter(self, "ConversionModel", encode(fitted_of(self)))

    @classmethod
    def read(cls) -> StageReader["ConversionModel"]:
        return StageReader("ConversionModel", lambda parts, path: cls(decode(parts, path)))


def fitted_of(model: ConversionModel) -> FittedModel:
    """A function and not a property, since the stage's members are public."""
    if model._held is None:
        raise InputError("This model is empty. Get one from ConversionEstimator.fit or ConversionModel.load.")
    return model._held
