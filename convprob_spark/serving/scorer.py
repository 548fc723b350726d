"""Score clicks with a saved model, one at a time or in batches."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats
from convprob_spark.errors import InputError
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.logistic import odds_parts
from convprob_spark.events.blocks.raw import block_rows, rebatch
from convprob_spark.events.columns.covariates import CovariateReader
from convprob_spark.events.columns.frames import (
    ObjectReader,
    as_entries,
    as_level,
    as_number,
    column_names,
    frame_column,
    library_of,
)
from convprob_spark.events.columns.names import matches, no_column, position
from convprob_spark.events.columns.raw import VECTOR, Columns, RawCovariates
from convprob_spark.events.columns.types import plain_type
from convprob_spark.events.nested.names import find_nested, inner_names, splits
from convprob_spark.model.predict import ConversionValue
from convprob_spark.model.saved.folder import SavedModel, load_model
from convprob_spark.serving.click import ClickScorer

_CALLER = "predict_batch"


class Scorer:
    """Gives a saved model's conversion probabilities, without Spark or Java.

    They equal the ``p_conversion`` of ``convprob score``. Make a scorer with ``Scorer.load``. Threads may share one.

    Examples
    --------
    >>> scorer = Scorer.load("model")
    >>> p = scorer.predict({"price": 40.0, "campaign": "spring"})
    """

    def __init__(self, _saved: SavedModel) -> None:
        self._model = _saved.fitted
        self._model.metadata.check_counts_clicks()
        has_features = bool(self._model.covariates.columns.features)
        self._features = (_saved.params.get("featuresCol") or "features") if has_features else None
        self._click = ClickScorer(self._model, self._features)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Scorer":
        """Load a saved model.

        Parameters
        ----------
        path : str or path-like
            The model's folder, on a local or mounted disk.

        Examples
        --------
        >>> scorer = Scorer.load("model")
        """
        return cls(load_model(path))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the keys or columns that the model reads. Any others are ignored."""
        return self._click.names

    def predict(self, click: Mapping[str, Any]) -> float:
        """Return the probability that one click converts.

        Parameters
        ----------
        click : mapping
            The covariates by name. An absent key or None is a missing value, and an unreadable number raises
            ``InputError``. A name like ``device.category`` may be a key itself, or reach into dicts and lists.

        Examples
        --------
        >>> p = scorer.predict({"price": 40.0, "campaign": "spring"})
        """
        return self._click.probability(click)

    def predict_batch(self, data: Any) -> Floats:
        """Return an array of each row's conversion probability, with NaN for a row that has an unreadable number.

        Parameters
        ----------
        data : Arrow table, or pandas or Polars DataFrame
            One row for each click. If it lacks one of ``columns``, ``InputError`` is raised.

        Examples
        --------
        >>> p = scorer.predict_batch(pandas.DataFrame({"price": [40.0, None], "campaign": ["spring", "fall"]}))
        """
        return self._for_rows(data, self._probabilities)

    def expected_value(self, click: Mapping[str, Any]) -> float:
        """Return one click's probability times the expected worth of its conversion.

        That is net of refunds, and with ``--orders all`` it includes the repeat orders.
        The model must have been fitted with ``--value``. Otherwise ``InputError`` is raised.

        Parameters
        ----------
        click : mapping
            The covariates by name, as for ``predict``.

        Examples
        --------
        >>> bid = 0.5 * scorer.expected_value({"price": 40.0, "campaign": "spring"})
        """
        scorers, probability = self._value_scorers, self._click.probability(click)
        etas = np.array([[scorer.linear_predictor(click)] for scorer in scorers])
        return probability * float(self._value.of_etas(etas)[0])

    def expected_value_batch(self, data: Any) -> Floats:
        """Return an array of each row's ``expected_value``, with NaN for a row that has an unreadable number.

        Parameters
        ----------
        data : Arrow table, or pandas or Polars DataFrame
            One row for each click, as for ``predict_batch``.

        Examples
        --------
        >>> values = scorer.expected_value_batch(pandas.DataFrame({"price": [40.0], "campaign": ["spring"]}))
        """
        value = self._value
        return self._for_rows(data, lambda matrix: self._probabilities(matrix) * value.of_rows(matrix))

    @cached_property
    def _value(self) -> ConversionValue:
        if self._model.value is None:
            raise InputError("This model does not know what a conversion is worth. Fit it with --value.")
        return ConversionValue(self._model)

    @cached_property
    def _value_scorers(self) -> list[ClickScorer]:
        return [self._click.with_coefficients(coefficients) for coefficients in self._value.coefficients]

    def _probabilities(self, matrix: Matrix) -> Floats:
        return odds_parts(self._model.log_odds(matrix))[0]

    def _for_rows(self, data: Any, function: Callable[[Matrix], Floats]) -> Floats:
        covariates = self._model.covariates
        parts = [np.empty(0)]
        for batch in _covariate_batches(data, covariates.columns, self._features, self._click.verbatim):
            raw = RawCovariates.from_arrow(batch, covariates.columns)
            with np.errstate(invalid="ignore", over="ignore"):
                parts.append(np.where(raw.unusable(), np.nan, function(covariates.matrix(raw))))
        return np.concatenate(parts)


def _covariate_batches(
    data: Any, columns: Columns, features: str | None, verbatim: Collection[str]
) -> Iterator[pa.RecordBatch]:
    if library_of(data) is None:
        raise InputError(
            f"predict_batch takes an Arrow table, or a pandas or Polars frame, not a {type(data).__name__}. "
            "Convert it first."
        )
    readers = {name: ObjectReader(as_number, pa.float64()) for name in columns.numeric}
    readers |= {name: ObjectReader(partial(as_level, name=name), pa.string()) for name in columns.categorical}
    aliases = columns.aliases()
    if features is not None:
        readers[features] = ObjectReader(partial(as_entries, name=features), pa.list_(pa.float64()))
        aliases[VECTOR] = features
    names = column_names(data)
    holders = cache(partial(frame_column, data))
    arrays = {
        name: frame_column(data, position(names, name, _CALLER, "the data"), read)
        if matches(names, name)
        else _nested_column(names, holders, name)
        for name, read in readers.items()
    }
    schema = pa.schema([(name, plain_type(column.type)) for name, column in arrays.items()])
    reader = CovariateReader.of(schema, columns, features, verbatim=verbatim, caller=_CALLER)
    rows = {"row": pa.nulls(len(data))}  # A model without covariates still scores every row.
    table = pa.table(rows | {alias: arrays[name] for alias, name in aliases.items()})
    for batch in rebatch(table.to_batches(), block_rows(columns)):
        yield pa.RecordBatch.from_pydict({"row": batch["row"], **reader.read(batch)})


def _nested_column(names: list[str], column_at: Callable[[int], pa.ChunkedArray], name: str) -> pa.ChunkedArray:
    """Read a dotted name. Only the columns that could hold it are converted to Arrow."""
    holders = {names[j]: column_at(j) for head, _ in splits(name) for j in matches(names, head)}
    fields = [pa.field(own, plain_type(column.type)) for own, column in holders.items()]
    nested = find_nested(fields, name, _CALLER, "the data")
    if nested is None:
        raise no_column(
            [*names, *(inner for field in fields for inner in inner_names(field))], name, _CALLER, "the data"
        )
    return pa.chunked_array(list(map(nested.read, holders[nested.column].chunks)), nested.field.type)
