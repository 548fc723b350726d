"""ConversionModel."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace

from pyspark.ml import Model
from pyspark.ml.util import MLReadable, MLWritable
from pyspark.sql import DataFrame

from convprob_spark.clicklog.dialect import ReadOptions
from convprob_spark.clicklog.sources import Source, open_source
from convprob_spark.errors import InputError
from convprob_spark.ml.grouping import CLICK_DAY
from convprob_spark.ml.nowcast import Nowcast, nowcast
from convprob_spark.ml.params import ConversionParams
from convprob_spark.ml.persistence import StageReader, StageWriter
from convprob_spark.ml.scoring import score
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.format import decode, encode
from convprob_spark.report.summary import ModelSummary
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
    def summary(self) -> ModelSummary:
        return ModelSummary(self._fitted)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        fitted, spec = self._fitted, self._log_spec()
        with explained():
            return score(dataset, fitted, spec, spec.times.parse_as_of(self.getAsOf()))

    def nowcast(
        self,
        dataset: DataFrame,
        by: str | Sequence[str] = CLICK_DAY,
        *,
        conversions: DataFrame | str | os.PathLike[str] | None = None,
    ) -> DataFrame:
        """A row for each group of clicks: its conversions so far, and its final count and rate with 95% bounds.

        ``by`` names columns, or ``day`` for the click's date. The moment is ``asOf``, or else the latest click.
        ``conversions`` is their table, if they are not in the log: a DataFrame, a path or ``table:NAME``.
        """
        names = list(by) if isinstance(by, Sequence) and not isinstance(by, str) else [by]
        if not all(isinstance(name, str) for name in names):
            raise InputError("by takes a column's name, or a list of names. Add a computed column with withColumn.")
        if isinstance(conversions, str | os.PathLike):
            sales: Source | None = open_source(dataset.sparkSession, os.fspath(conversions), ReadOptions())
        else:
            sales = None if conversions is None else Source(conversions)
        found = self._nowcast(Source(dataset), sales, names, None)
        for warning in found.warnings:
            warnings.warn(warning, stacklevel=2)
        return found.frame

    def _nowcast(self, clicks: Source, conversions: Source | None, by: Sequence[str], where: str | None) -> Nowcast:
        fitted, spec = self._fitted, self._log_spec()
        sales, as_of = None if conversions is None else conversions.frame, spec.times.parse_as_of(self.getAsOf())
        with explained():
            found = nowcast(clicks.frame, sales, fitted, spec, by, as_of, where)
        doubts = [*clicks.warnings, *(conversions.warnings if conversions else ())]
        return replace(found, warnings=doubts + found.warnings)

    def write(self) -> StageWriter:
        return StageWriter(self, "ConversionModel", encode(self._fitted))

    @classmethod
    def read(cls) -> StageReader["ConversionModel"]:
        return StageReader("ConversionModel", lambda parts, path: cls(decode(parts, path)))
