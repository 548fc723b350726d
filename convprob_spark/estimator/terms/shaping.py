"""``--smooth``, ``--interactions`` and ``--terms auto``: the snapshot with its curves, interactions and ridges."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from convprob_spark.backends.passes import PassTracker
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.terms import Interaction
from convprob_spark.estimator.steps import encoding
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.estimator.terms.knots import KNOT_SHARES, side_of, with_curve
from convprob_spark.estimator.terms.named import named_terms
from convprob_spark.estimator.terms.pairs import count_pairs
from convprob_spark.estimator.terms.pilot import Pilot
from convprob_spark.estimator.terms.search import MAX_CURVES, search_terms
from convprob_spark.estimator.terms.selection import recoded
from convprob_spark.settings import AUTO, Settings


def shape_terms(snapshot: Snapshot, settings: Settings, tracker: PassTracker, cleanup: ExitStack) -> Snapshot:
    """Add curves, interactions and learnt ridges to a snapshot that has only linear terms."""
    linear = snapshot.covariates
    if settings.is_linear or linear.width == 1:
        return snapshot
    named = _with_named_terms(snapshot, settings, tracker)
    curves = len(settings.smooth) + (min(len(linear.numerics), MAX_CURVES) if settings.terms == AUTO else 0)
    pilot = Pilot.draw(snapshot, settings, tracker, curves * (len(KNOT_SHARES) + 1))
    tracker.listener("Choosing terms")
    if settings.terms == AUTO:
        # The search never makes a model too wide for exact intervals.
        max_width = settings.max_exact_terms if named.width <= settings.max_exact_terms else encoding.MAX_TERMS
        fit = search_terms(snapshot, pilot, named, max_width)
    else:
        fit = pilot.fit(named)
    covariates = fit.covariates
    shaped = recoded(snapshot, covariates, partial(covariates.recode, linear), cleanup, bool(covariates.interactions))
    return replace(shaped, candidates=covariates, pilot_fit=fit.beta)


def _with_named_terms(snapshot: Snapshot, settings: Settings, tracker: PassTracker) -> Covariates:
    linear = snapshot.covariates
    named = named_terms(settings, linear.columns)
    numerics = (with_curve(snapshot, j) if j in named.curves else column for j, column in enumerate(linear.numerics))
    curved = replace(linear, numerics=tuple(numerics))
    wanted = [Interaction(side_of(snapshot, first), side_of(snapshot, second)) for first, second in named.interactions]
    room = encoding.MAX_TERMS - curved.width
    return replace(curved, interactions=count_pairs(snapshot, wanted, room, settings.min_count, tracker))
