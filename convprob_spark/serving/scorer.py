"""Scorer."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.design.columns import RawCovariates
from convprob_spark.model.folder import SavedModel, load_model
from convprob_spark.serving.click import ClickScorer
from convprob_spark.serving.tables import covariate_batches
from convprob_spark.stats.logistic import odds_parts


class Scorer:
    """The ``p_conversion`` of ``ConversionModel.transform``. Made by ``Scorer.load``; threads may share one."""

    def __init__(self, _saved: SavedModel) -> None:
        self._model = _saved.fitted
        has_features = bool(self._model.covariates.columns.features)
        self._features = (_saved.params.get("featuresCol") or "features") if has_features else None
        self._click = ClickScorer(self._model, self._features)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Scorer":
        """Load a model from its folder on this machine."""
        return cls(load_model(path))

    @property
    def columns(self) -> tuple[str, ...]:
        """The keys or columns that the model reads."""
        return self._click.names

    def predict(self, click: Mapping[str, Any]) -> float:
        """One click's probability. An absent key is a missing value; an unreadable number raises InputError."""
        return self._click.probability(click)

    def predict_batch(self, data: Any) -> Floats:
        """Return the probability of each row of an Arrow table, or a pandas or Polars frame; NaN if it is unusable."""
        covariates = self._model.covariates
        parts = [np.empty(0)]
        for batch in covariate_batches(data, covariates.columns, self._features, self._click.verbatim):
            raw = RawCovariates.from_arrow(batch, covariates.columns)
            p = odds_parts(self._model.log_odds(covariates.matrix(raw)))[0]
            parts.append(np.where(raw.unusable(), np.nan, p))
        return np.concatenate(parts)
