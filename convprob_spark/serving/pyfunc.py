"""``Scorer`` as an MLflow pyfunc model. Logged models name this module, so it must never move."""

from typing import Any

import pandas as pd
from mlflow.exceptions import MlflowException

from convprob_spark.errors import InputError
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.saved.folder import SavedModel, load_model
from convprob_spark.serving.pyfunc_input import RequestReader
from convprob_spark.serving.scorer import Scorer


def output_names(model: FittedModel) -> tuple[str, ...]:
    return ("p_conversion",) if model.value is None else ("p_conversion", "expected_value")


class PyfuncScorer:
    def __init__(self, saved: SavedModel) -> None:
        scorer = Scorer(saved)
        methods = scorer.predict_batch, scorer.expected_value_batch
        self._outputs = dict(zip(output_names(saved.fitted), methods, strict=False))
        self._reader = RequestReader(scorer.columns, saved.fitted.covariates)

    def predict(self, data: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """Return the scores of each row, under the rows' own index."""
        try:
            clicks = self._reader.read(data)
            return pd.DataFrame({name: score(clicks) for name, score in self._outputs.items()}, index=clicks.index)
        except InputError as error:  # MLflow's server calls any other kind of error unexpected.
            raise MlflowException.invalid_parameter_value(str(error)) from error


def _load_pyfunc(path: str) -> PyfuncScorer:
    """MLflow calls this by name, with the saved model's folder."""
    return PyfuncScorer(load_model(path))
