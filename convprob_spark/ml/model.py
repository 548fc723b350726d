"""ConversionModel."""

from pyspark.ml import Model
from pyspark.ml.util import MLReadable, MLWritable
from pyspark.sql import DataFrame

from convprob_spark.errors import InputError
from convprob_spark.ml.params import ConversionParams
from convprob_spark.ml.persistence import StageReader, StageWriter
from convprob_spark.ml.scoring import score
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.format import decode, encode
from convprob_spark.model.summary import Summary
from convprob_spark.spark_errors import explained


class ConversionModel(Model, ConversionParams, MLReadable["ConversionModel"], MLWritable):
    """Made by ``ConversionEstimator.fit`` or ``ConversionModel.load``.

    ``transform`` keeps every row and column. It adds ``p_conversion``, ``p_se``, ``p_lower`` and ``p_upper``,
    and ``p_pending`` where the click time and conversion columns are there.
    """

    def __init__(self, _fitted: FittedModel | None = None) -> None:
        super().__init__()
        self._held = _fitted

    @property
    def _fitted(self) -> FittedModel:
        if self._held is None:
            raise InputError("This model is empty. Get one from ConversionEstimator.fit or ConversionModel.load.")
        return self._held

    @property
    def summary(self) -> Summary:
        return Summary(self._fitted)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        fitted, spec = self._fitted, self._log_spec()
        with explained():
            return score(dataset, fitted, spec, spec.times.parse_as_of(self.getAsOf()))

    def write(self) -> StageWriter:
        return StageWriter(self, "ConversionModel", encode(self._fitted))

    @classmethod
    def read(cls) -> StageReader["ConversionModel"]:
        return StageReader("ConversionModel", lambda parts, path: cls(decode(parts, path)))
