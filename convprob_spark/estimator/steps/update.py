"""``--update``: an earlier model and its closed clicks, in the encoding that the recent clicks need."""

from dataclasses import dataclass, replace

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.durations import MICROS
from convprob_spark.errors import NeedsWholeFitError
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.terms import Categorical, Kind, Numeric
from convprob_spark.estimator.likelihoods.closed import MAX_TERMS, Closed
from convprob_spark.estimator.solvers.quadratic import widened
from convprob_spark.events.blocks.input_stats import Moments
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.summary import describe_moment
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.segments import Segments
from convprob_spark.settings import Settings

_LEAST_SHARE = 0.995
"""Of the clicks that were open in the model, the input must have this share. A few may have been found invalid."""


@dataclass(frozen=True)
class Update:
    """``closed`` and ``delay`` are in the new ``covariates``."""

    covariates: Covariates
    closed: Closed
    delay: Delay | None

    @classmethod
    def of(
        cls, model: FittedModel, fresh: Covariates, moments: Moments, calendar: Calendar, last: int, settings: Settings
    ) -> "Update":
        """``fresh`` is the encoding that the recent clicks would get by themselves, and ``last`` the latest of them."""
        old, closed = model.covariates, model.closed
        assert closed is not None
        new = old if settings.select is not None else _extended(old, fresh, moments, closed.outcomes)
        if new.width > MAX_TERMS:
            raise NeedsWholeFitError(f"with the new levels it would have over {MAX_TERMS:,} coefficients")
        terms, segments = _terms(old, new), np.zeros(old.width, np.int64)
        if old.categoricals and (group := old.level_groups()[0][1]).width:
            segments[1 : group.width + 1] = Segments(new, calendar).of(terms[None, group.positions])
        closed = closed.widened(terms, new.width, segments)
        if settings.half_life is not None:
            factor = 0.5 ** ((last - closed.last_click) / MICROS / settings.half_life)
            closed = replace(closed, probability=closed.probability.decayed(factor))
        return cls(new, closed, model.delay and model.delay.with_bands(lambda b: widened(b.theta, terms, new.width)))


def check_no_gap(model: FittedModel, given: float) -> None:
    """``given`` is the input's number of the clicks that were open in the model."""
    assert model.closed is not None
    if given < _LEAST_SHARE * model.closed.open_clicks:
        start, end = (
            describe_moment(each) for each in (max(model.closed.until, model.closed.first_click), model.metadata.as_of)
        )
        raise NeedsWholeFitError(
            f"{model.closed.open_clicks:,.0f} of its clicks were open, and the input has only {given:,.0f} of them",
            f"Give every click since {start}, and not only those since {end}",
        )


def _extended(old: Covariates, fresh: Covariates, moments: Moments, fixed: tuple[str, ...]) -> Covariates:
    """Add the terms that are 0 for every closed click. All other terms keep their meaning."""
    numerics = (
        before if before.name in fixed else _extended_number(before, now, moments.low[j], moments.high[j])
        for j, (before, now) in enumerate(zip(old.numerics, fresh.numerics, strict=True))
    )
    categoricals = (
        before if before.name in fixed or not before.levels else _extended_levels(before, now)
        for before, now in zip(old.categoricals, fresh.categoricals, strict=True)
    )
    return replace(old, numerics=tuple(numerics), categoricals=tuple(categoricals))


def _extended_number(before: Numeric, now: Numeric, low: Floats, high: Floats) -> Numeric:
    if low > high:  # It has no value now. If it has ever had one, that needs the indicator.
        return replace(before, has_missing=before.has_missing or bool(np.isfinite(before.limits[0])))
    if not np.isfinite(before.limits[0]):  # It has never had one, so the closed clicks would need the indicator.
        return before
    limits = min(before.limits[0], float(low)), max(before.limits[1], float(high))
    scale = before.scale or float(np.hypot(now.scale, now.mean - before.mean)) * (limits[0] < limits[1])
    return replace(before, scale=scale, has_missing=before.has_missing or now.has_missing, limits=limits)


def _extended_levels(before: Categorical, now: Categorical) -> Categorical:
    known = set(before.levels)
    added = (level for level in now.levels if level not in known)
    return replace(before, levels=(*before.levels, *added), has_pool=before.has_pool or now.has_pool)


def _terms(old: Covariates, new: Covariates) -> Integers:
    """The position in ``new`` of each term of ``old``."""
    terms, groups = np.zeros(old.width, np.int64), {group.key: group for group in new.groups}
    for group in filter(lambda group: group.width, old.groups):
        terms[group.positions] = groups[group.key].start + np.arange(group.width)
        if group.kind is Kind.LEVELS and old.categoricals[group.index].has_pool:
            terms[group.positions.stop - 1] = groups[group.key].positions.stop - 1
    return terms
