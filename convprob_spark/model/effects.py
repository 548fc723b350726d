"""A model's largest effects and its curves, as odds ratios."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.errors import printable
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.predict import Z95

MAX_EFFECTS = 15


@dataclass(frozen=True)
class Effect:
    term: str
    per: float | None
    """For a number, the increase that the ratio refers to: one standard deviation."""
    ratio: float
    bounds: tuple[float, float] | None
    """The 95% interval. None for a model without a covariance."""

    def label(self, most: int) -> str:
        """The term's name, cut in the middle to ``most`` characters, since levels tend to differ at their ends."""
        term = printable(self.term)
        if len(term) > most:
            term = f"{term[: most - 3 - most // 3]}...{term[-(most // 3) :]}"
        return term if self.per is None else f"{term} (per {self.per:.3g})"

    @property
    def interval(self) -> str:
        return "" if self.bounds is None else f"{self.bounds[0]:#.3g} to {self.bounds[1]:#.3g}"


def largest_effects(model: FittedModel, most: int = MAX_EFFECTS) -> list[Effect]:
    """Rank the terms by the end of their interval that is nearest 0, so that noisy rare levels do not lead.

    A wide model uses the ranking that its fit stored. A curve's terms mean little separately, and are left out.
    """
    beta, variances = model.coefficients[1:], model.variances
    margins = np.zeros(len(beta)) if variances is None else Z95 * np.sqrt(variances[1:])
    terms = model.covariates.terms()[1:]
    scales = {group.start - 1: numeric.scale for numeric, group in model.covariates.numeric_groups(Kind.SLOPE)}
    leading = [] if model.profile is None else [term - 1 for term in model.profile.leading]
    effects = []
    ranked = np.array(leading or np.argsort(margins - np.abs(beta), kind="stable"), np.int64)
    for j in ranked[~model.covariates.in_curves()[1:][ranked]][:most].tolist():
        ratio, low, high = np.exp(np.clip(beta[j] + np.array([0, -1, 1]) * margins[j], -99, 99)).tolist()
        effects.append(Effect(terms[j], scales.get(j), ratio, None if variances is None else (low, high)))
    return effects


@dataclass(frozen=True)
class Curve:
    """A number's effect at each of its knots, against its effect at the middle one."""

    name: str
    knots: list[float]
    ratios: Floats
    bounds: Floats | None
    """The lower and the upper 95% bounds. None for a model without a covariance."""


def curves(model: FittedModel) -> list[Curve]:
    result, covariance = [], model.dense_covariance
    for column, group in model.covariates.numeric_groups(Kind.CURVE):
        terms, rows = model.covariates.along(group.index, np.array(column.knots), Kind.SLOPE, Kind.CURVE)
        rows = rows - rows[column.knots.index(column.middle)]
        effects, bounds = rows @ model.coefficients[terms], None
        if covariance is not None:
            margins = Z95 * np.sqrt(np.abs(np.einsum("ij,jk,ik->i", rows, covariance[np.ix_(terms, terms)], rows)))
            bounds = np.exp(np.clip([effects - margins, effects + margins], -99, 99))
        result.append(Curve(column.name, column.knots, np.exp(np.clip(effects, -99, 99)), bounds))
    return result
