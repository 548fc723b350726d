"""Score one click in plain Python. For a single row, one NumPy call costs more than a covariate does here."""

import math
import sys
from bisect import bisect_left
from collections.abc import Mapping
from typing import Any

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.errors import InputError, quote
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.events.columns.covariates import is_respelled
from convprob_spark.events.columns.frames import as_entries, as_level, as_number
from convprob_spark.events.columns.raw import HISTORY_TERMS, one_in_model_form
from convprob_spark.events.columns.text import NO_BREAK_SPACES, has_no_break_space
from convprob_spark.events.columns.values import Level, level_of
from convprob_spark.events.nested.names import ABSENT, nested_value
from convprob_spark.model.fitted import FittedModel
from convprob_spark.serving.keys import Keys
from convprob_spark.serving.pieces import MISSING, Pieces, pair_tables, pieces_of

_PLAIN_SPACES = dict.fromkeys(map(ord, NO_BREAK_SPACES), " ")
_LARGEST = sys.float_info.max
_NO_PAIRS: dict[Any, float] = {}

Line = tuple[float, float, float, float, float]
"""A numeric covariate's centre, its slope, its effect when missing, and its lower and upper limits."""
Number = tuple[Any, float, float, float, float, float, Pieces | None]
"""A numeric covariate's key in the click, its ``Line``, and its ``Pieces`` if it has a curve or bins."""


class ClickScorer:
    """The linear predictor as look-up tables, made from the encoding that the fit and ``transform`` use."""

    def __init__(self, model: FittedModel, features: str | None, coefficients: Floats | None = None) -> None:
        """``coefficients`` default to those of the conversion probability."""
        covariates, beta = model.covariates, model.coefficients if coefficients is None else coefficients
        columns = covariates.columns
        self.names = (*columns.numeric, *columns.categorical, *([features] if features else []))
        self._wanted, self._keys = frozenset(self.names), Keys(self.names)
        self._dotted = [name for name in self.names if "." in name]
        self._model, self._intercept, self._features = model, float(beta[0]), features
        self._history_terms = HISTORY_TERMS if columns.has_history else {}
        self._min_eta, self._max_eta = max(model.metadata.limits[0], -700.0), model.metadata.limits[1]

        centre, slope, if_missing = np.zeros((3, len(columns.numbers)))
        for numeric, group in covariates.numeric_groups(Kind.SLOPE):
            centre[group.index], slope[group.index] = numeric.mean, beta[group.start] / numeric.scale
        for _, group in covariates.numeric_groups(Kind.MISSING):
            if_missing[group.index] = beta[group.start]
        limits = np.clip([numeric.limits for numeric in covariates.numerics], -_LARGEST, _LARGEST).reshape(-1, 2)
        lines: list[Line] = np.column_stack([centre, slope, if_missing, limits]).tolist()
        pieces = pieces_of(covariates, beta)
        numbers: list[Number] = [(name, *lines[j], pieces.get(j)) for j, name in enumerate(columns.numbers)]
        self._pairs = pair_tables(covariates, beta, pieces)
        self._numbers: list[Number] = numbers[: len(columns.numeric)]
        self._entries: list[Number] = [(j, *number[1:]) for j, number in enumerate(numbers[len(columns.numeric) :])]

        self.verbatim = {
            column.name
            for column in covariates.categoricals
            if any(level and is_respelled(level) for level in column.levels)
        }
        """The columns whose levels are matched exactly as spelled, without normalising them."""
        self._categories: list[tuple[str, dict[Level, float], dict[Level, float], float]] = []
        for column, group in covariates.level_groups():
            effects, levels = group.level_effects(beta), column.levels + column.merged
            by_level = dict(zip(levels, effects[column.positions(levels)].tolist(), strict=True))
            # Most values are spelled exactly as their level is, and need no normalising.
            as_is = {level: effect for level, effect in by_level.items() if level_of(level) == level}
            as_is = by_level if len(as_is) == len(by_level) else as_is
            self._categories.append((column.name, as_is, by_level, float(effects[column.other])))

    def with_coefficients(self, coefficients: Floats) -> "ClickScorer":
        """Return a scorer with other coefficients. The two warn of a misspelled key only once between them."""
        other = ClickScorer(self._model, self._features, coefficients)
        other._keys = self._keys
        return other

    def probability(self, click: Mapping[str, Any]) -> float:
        eta = self.linear_predictor(click)
        eta = self._min_eta if eta < self._min_eta else self._max_eta if eta > self._max_eta else eta
        return 1 / (1 + math.exp(-eta))

    def linear_predictor(self, click: Mapping[str, Any]) -> float:
        if type(click) is not dict and not isinstance(click, Mapping):
            raise InputError(
                f"predict takes one click as a dict, not a {type(click).__name__}. A table goes to predict_batch."
            )
        if not click.keys() >= self._wanted:
            click = self._keys.respelled(self._with_nested(click) if self._dotted else click)
        if self._history_terms:
            click = dict(click)
            for name, term in self._history_terms.items():
                click[term] = one_in_model_form(name, as_number(click.get(name)), click.get(name))
        cells: list[Any] = []  # Each covariate's level or piece, in the order that ``pair_tables`` gives.
        eta = self._intercept + _sum_of_numbers(self._numbers, click, cells)
        for name, as_is, effects, other in self._categories:
            value = click.get(name)
            kind = type(value)
            if kind is str and value in as_is:
                eta += as_is[value]
                cells.append(value)
                continue
            if isinstance(value, str) and has_no_break_space(value) and name not in self.verbatim:
                value = value.translate(_PLAIN_SPACES)
            level = level_of(value) if kind is str or kind is int else as_level(value, name)
            eta += effects.get(level, other)
            cells.append(level)
        if self._features is not None:
            eta += self._sum_of_features(click.get(self._features), self._features, cells)
        for first, second, table in self._pairs:
            eta += table.get(cells[first], _NO_PAIRS).get(cells[second], 0.0)
        if eta != eta:
            raise InputError("The click's numbers are too large to score. Check their units.")
        return eta

    def _with_nested(self, click: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the click, with each nested value added under its dotted name."""
        nested = {name: nested_value(click, name) for name in self._dotted if name not in click}
        return {**click, **{name: value for name, value in nested.items() if value is not ABSENT}}

    def _sum_of_features(self, vector: Any, name: str, cells: list[Any]) -> float:
        entries = as_entries(vector, name)
        if entries is not None and len(entries) != len(self._entries):
            raise InputError(
                f"{quote(name)} has {len(entries):,} entries, and the model has {len(self._entries):,}. "
                "Make it with the stages that came before the fit."
            )
        return _sum_of_numbers(self._entries, dict(enumerate(entries or ())), cells)


def _sum_of_numbers(numbers: list[Number], values: Mapping[Any, Any], cells: list[Any]) -> float:
    """Add up the numeric covariates' effects. Append the piece of each that has pieces to ``cells``."""
    total, largest_int = 0.0, 1 << 1000
    for key, centre, slope, if_missing, low, high, pieces in numbers:
        value = values.get(key)
        kind = type(value)
        number: Any = value
        if not (kind is float or (kind is int and abs(number) < largest_int)):
            number = math.nan if value is None else as_number(value)
        if not low <= number <= high:
            if number != number:
                total += if_missing
                if pieces is not None:
                    cells.append(MISSING)
                continue
            if number - number != 0:
                raise _not_finite(key, value)
            number = low if number < low else high
        if pieces is not None:
            piece = bisect_left(pieces.ends, number)
            centre, height, slope = pieces.lines[piece]
            total += height
            cells.append(piece)
        total += (number - centre) * slope
    return total


def _not_finite(key: Any, value: Any) -> InputError:
    what = f"Entry {key} of the features" if isinstance(key, int) else quote(key)
    return InputError(f"{what} is {quote(value)}, which is not a finite number. Give one, or None if missing.")
