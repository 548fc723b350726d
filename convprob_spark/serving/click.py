"""One click's probability in plain Python. A NumPy call alone would cost more than a covariate does here."""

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
"""A number's centre, its slope, the effect of its being missing, and its two limits."""
Number = tuple[Any, float, float, float, float, float, Pieces | None]
"""A number's key, its ``Line``, and any pieces."""


class ClickScorer:
    """The linear predictor as look-up tables, made from the encoding that the fit and ``transform`` use."""

    def __init__(self, model: FittedModel, features: str | None, coefficients: Floats | None = None) -> None:
        """The coefficients are by default those of the probability."""
        covariates, beta = model.covariates, model.coefficients if coefficients is None else coefficients
        columns = covariates.columns
        self.names = (*columns.numeric, *columns.categorical, *([features] if features else []))
        self._wanted, self._keys = frozenset(self.names), Keys(self.names)
        self._dotted = [name for name in self.names if "." in name]
        self._model, self._intercept, self._features = model, float(beta[0]), features
        self._history = HISTORY_TERMS if columns.has_history else {}
        self._least, self._most = max(model.metadata.limits[0], -700.0), model.metadata.limits[1]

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
        """The columns whose levels are taken as they are spelled."""
        self._categories: list[tuple[str, dict[Level, float], dict[Level, float], float]] = []
        for column, group in covariates.level_groups():
            effects, levels = group.level_effects(beta), column.levels + column.merged
            by_level = dict(zip(levels, effects[column.positions(levels)].tolist(), strict=True))
            # Most values come spelled as their level is, and need no reading.
            as_is = {level: effect for level, effect in by_level.items() if level_of(level) == level}
            as_is = by_level if len(as_is) == len(by_level) else as_is
            self._categories.append((column.name, as_is, by_level, float(effects[column.other])))

    def with_coefficients(self, coefficients: Floats) -> "ClickScorer":
        """Another linear predictor of the same terms. A key that this one has warned of is not warned of again."""
        other = ClickScorer(self._model, self._features, coefficients)
        other._keys = self._keys
        return other

    def probability(self, click: Mapping[str, Any]) -> float:
        eta = self.linear_predictor(click)
        return 1 / (1 + math.exp(-(self._least if eta < self._least else self._most if eta > self._most else eta)))

    def linear_predictor(self, click: Mapping[str, Any]) -> float:
        if type(click) is not dict and not isinstance(click, Mapping):
            raise InputError(
                f"predict takes one click as a dict, not a {type(click).__name__}. A table goes to predict_batch."
            )
        if not click.keys() >= self._wanted:
            click = self._keys.respelled(self._with_nested(click) if self._dotted else click)
        if self._history:
            click = dict(click)
            for name, term in self._history.items():
                click[term] = one_in_model_form(name, as_number(click.get(name)), click.get(name))
        found: list[Any] = []  # What the interactions look up: see ``pair_tables``.
        eta = self._intercept + _sum_of_numbers(self._numbers, click, found)
        for name, as_is, effects, other in self._categories:
            value = click.get(name)
            kind = type(value)
            if kind is str and value in as_is:
                eta += as_is[value]
                found.append(value)
                continue
            if isinstance(value, str) and has_no_break_space(value) and name not in self.verbatim:
                value = value.translate(_PLAIN_SPACES)
            level = level_of(value) if kind is str or kind is int else as_level(value, name)
            eta += effects.get(level, other)
            found.append(level)
        if self._features is not None:
            eta += self._sum_of_features(click.get(self._features), self._features, found)
        for first, second, table in self._pairs:
            eta += table.get(found[first], _NO_PAIRS).get(found[second], 0.0)
        if eta != eta:
            raise InputError("The click's numbers are too large to score. Check their units.")
        return eta

    def _with_nested(self, click: Mapping[str, Any]) -> Mapping[str, Any]:
        """The click, with the values that dotted names reach in it under those names."""
        found = {name: nested_value(click, name) for name in self._dotted if name not in click}
        return {**click, **{name: value for name, value in found.items() if value is not ABSENT}}

    def _sum_of_features(self, vector: Any, name: str, found: list[Any]) -> float:
        entries = as_entries(vector, name)
        if entries is not None and len(entries) != len(self._entries):
            raise InputError(
                f"{quote(name)} has {len(entries):,} entries, and the model has {len(self._entries):,}. "
                "Make it with the stages that came before the fit."
            )
        return _sum_of_numbers(self._entries, dict(enumerate(entries or ())), found)


def _sum_of_numbers(numbers: list[Number], values: Mapping[Any, Any], found: list[Any]) -> float:
    total, most = 0.0, 1 << 1000
    for key, centre, slope, if_missing, low, high, pieces in numbers:
        value = values.get(key)
        kind = type(value)
        number: Any = value
        if not (kind is float or (kind is int and abs(number) < most)):
            number = math.nan if value is None else as_number(value)
        if not low <= number <= high:
            if number != number:
                total += if_missing
                if pieces is not None:
                    found.append(MISSING)
                continue
            if number - number != 0:
                raise _not_finite(key, value)
            number = low if number < low else high
        if pieces is not None:
            piece = bisect_left(pieces.ends, number)
            centre, height, slope = pieces.lines[piece]
            total += height
            found.append(piece)
        total += (number - centre) * slope
    return total


def _not_finite(key: Any, value: Any) -> InputError:
    what = f"Entry {key} of the features" if isinstance(key, int) else quote(key)
    return InputError(f"{what} is {quote(value)}, which is not a finite number. Give one, or None if missing.")
