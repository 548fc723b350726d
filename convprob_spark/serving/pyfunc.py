"""``Scorer`` as an MLflow pyfunc model. Logged models name this module, so it must never move."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from mlflow.exceptions import MlflowException

from convprob_spark.errors import InputError, quote
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.events.columns.values import Level, level_of
from convprob_spark.events.nested.names import ABSENT, nested_value, splits
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.saved.folder import SavedModel, load_model
from convprob_spark.serving.scorer import Scorer

_LARGEST_EXACT = 2**53
"""A float holds every whole number up to this."""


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


def outer_names(name: str) -> list[str]:
    """Return the names of the columns that could hold a dotted name."""
    return [head for head, rest in splits(name) if head and rest is not None]


class RequestReader:
    """Recovers the clicks that a caller sent from the pandas frame that MLflow makes of a request."""

    def __init__(self, names: Sequence[str], covariates: Covariates) -> None:
        self._dotted = [name for name in names if outer_names(name)]
        self._features = names[-1] if covariates.columns.features else None
        self._categories = {c.name: FloatLevels(c.name, c.levels + c.merged) for c in covariates.categoricals}

    def read(self, data: pd.DataFrame) -> pd.DataFrame:
        if self._is_row_of_columns(data):
            data = _as_columns(data.iloc[0].to_dict())
        restored = {name: _nested_column(data, name) for name in self._dotted if name not in data}
        for name, levels in self._categories.items():
            if name in data and data[name].dtype == np.float64:
                restored[name] = levels.restored(data[name])
        return pd.DataFrame(dict(data.items()) | restored, index=data.index) if restored else data

    def _is_row_of_columns(self, data: pd.DataFrame) -> bool:
        """MLflow takes a dict of lists for a single row, if the lists hold nothing but text."""
        if len(data) != 1 or data.empty or self._features in data:
            return False
        return all(isinstance(cell, list) and all(isinstance(item, str) for item in cell) for cell in data.iloc[0])


class FloatLevels:
    """Restores levels that MLflow changes by converting 32-bit floats, or integers with nulls, to 64-bit floats."""

    def __init__(self, name: str, levels: Collection[Level]) -> None:
        self._name = name
        self._widened: dict[float, float] = {}
        """Each fractional level, keyed by its value after a round trip through 32 bits."""
        self._rounded: dict[float, str] = {}
        """The levels with more digits than a float holds, keyed by the float that they round to."""
        known = set(levels)
        for level in filter(None, levels):
            with suppress(ValueError), np.errstate(over="ignore"):
                number = float(level)
                narrow = np.float32(number)
                if abs(number) >= _LARGEST_EXACT:
                    if level.lstrip("-").isdigit() and level_of(number) != level:
                        self._rounded[number] = level
                elif level_of(float(str(narrow))) == level and level_of(float(narrow)) not in known:
                    self._widened[float(narrow)] = number

    def restored(self, values: pd.Series) -> pd.Series:
        distinct = values.dropna().unique().tolist()
        if level := next((self._rounded[value] for value in distinct if value in self._rounded), None):
            raise InputError(
                f"{quote(self._name)} arrived as floating-point numbers, which cannot tell the level {quote(level)} "
                "from its neighbours. Whole numbers become such when one of them is null. Send this column as text."
            )
        changed = {value: self._widened[value] for value in distinct if value in self._widened}
        return values.map(changed).fillna(values) if changed else values


def _as_columns(lists: dict[str, list[str]]) -> pd.DataFrame:
    if len(set(map(len, lists.values()))) > 1:
        raise InputError("The columns have different lengths. Give each a value for every click, or null if missing.")
    return pd.DataFrame(lists)


def _nested_column(data: pd.DataFrame, name: str) -> pd.Series:
    """Read a dotted name row by row, as ``Scorer.predict`` does: JSON objects may differ in their keys and types."""
    outer = [head for head in outer_names(name) if head in data]
    if not outer:
        raise InputError(
            f"The data has no column {quote(name)}. Give it under that name, or inside {quote(outer_names(name)[0])}."
        )
    values: list[Any] = [nested_value(click, name) for click in data[outer].to_dict("records")]
    return pd.Series([None if value is ABSENT else value for value in values], index=data.index, dtype=object)
