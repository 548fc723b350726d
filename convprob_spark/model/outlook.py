"""What a model expects of some clicks between their ages and a horizon."""

from dataclasses import dataclass

import numpy as np

from convprob_spark.arrays import Floats, Mask
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.in_play import pending_in_play
from convprob_spark.estimator.likelihoods.logistic import odds_parts
from convprob_spark.model.fitted import FittedModel


@dataclass(frozen=True)
class Outlook:
    """Each array has an entry for each click."""

    matrix: Matrix
    age: Floats
    """In seconds, up to the horizon."""
    horizon: float
    """The age at which counting stops. By default it is the window."""
    p: Floats
    complement: Floats
    maturity: Floats
    final: Floats
    """The maturity at the horizon."""
    waiting: Mask
    """Whether the click may still convert by the horizon."""
    marginal: Floats
    """The chance that it will, whether or not another click has followed it."""
    q: Floats
    """The same, given that. Without a horizon this is ``p_pending``."""

    @classmethod
    def of(
        cls,
        model: FittedModel,
        matrix: Matrix,
        age: Floats,
        converted: Mask,
        followed: Mask | None = None,
        horizon: float | None = None,
    ) -> "Outlook":
        assert model.delay is not None
        window = model.metadata.window
        horizon = window if horizon is None else horizon
        p, complement = odds_parts(model.log_odds(matrix))
        final = model.delay.curves(matrix)(horizon) if horizon < window else np.ones(len(p))
        young = age < horizon
        maturity = np.where(young, np.minimum(model.delay.maturity(matrix, age), final), final)
        waiting = young & ~converted
        late = p * (final - maturity) * waiting
        marginal = np.divide(late, p * (1 - maturity) + (1 - p), out=np.zeros_like(late), where=late > 0)
        q = pending_in_play(marginal, followed, model.in_play, matrix, age)
        waiting = waiting if followed is None else waiting & ~followed
        return cls(matrix, np.minimum(age, horizon), horizon, p, complement, maturity, final, waiting, marginal, q)
