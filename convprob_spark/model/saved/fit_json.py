"""The JSON part of a saved model.

Every key is spelled out here, so renaming a field in the code cannot change what is stored. A key that an earlier
format lacks gets a default that keeps that format's behaviour.
"""

from typing import Any

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.delay.exponential import Exponential
from convprob_spark.estimator.delay.model import Family
from convprob_spark.estimator.delay.piecewise import Piecewise
from convprob_spark.estimator.delay.tail import Tail
from convprob_spark.estimator.delay.weibull import Weibull
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.terms import UNLIMITED, Bins, Categorical, Interaction, Kind, Levels, Numeric, Side
from convprob_spark.events.columns.raw import HISTORY, Columns
from convprob_spark.model.fitted import FitMetadata, FittedModel
from convprob_spark.model.profile import Calibration, DelayCurve, Profile, Timeline
from convprob_spark.settings import Settings

Json = dict[str, Any]

_TIMELINE = ("start", "clicks", "conversions", "predicted", "expected", "lower", "upper")
_CALIBRATION = ("clicks", "conversions", "predicted")
_DELAY_CURVE = ("seconds", "share")


def fit_to_json(model: FittedModel) -> Json:
    return {
        "first_format": model.first_format,
        **_covariates_to_json(model.covariates),
        "delay": None if model.delay is None else _family_to_json(model.delay.family),
        "facts": _metadata_to_json(model.metadata),
        "profile": None if model.profile is None else _profile_to_json(model.profile),
    }


def _covariates_to_json(covariates: Covariates) -> Json:
    # The user's history is not listed in "numeric", so a release that cannot derive it refuses the model.
    columns = covariates.columns.without_history()
    optional = {
        "interactions": list(map(_interaction_to_json, covariates.interactions)),
        "ridges": ridges_to_json(covariates),
    }
    return {
        **({"history": HISTORY} if covariates.columns.has_history else {}),
        "columns": {"numeric": columns.numeric, "categorical": columns.categorical, "features": columns.features},
        "numerics": [_numeric_to_json(column) for column in covariates.numerics],
        "categoricals": [
            {"name": column.name, "levels": column.levels, "has_pool": column.has_pool, "merged": column.merged}
            for column in covariates.categoricals
        ],
        **{key: entries for key, entries in optional.items() if entries},
    }


def covariates_from_json(fit: Json) -> Covariates:
    names = fit["columns"]
    columns = Columns(tuple(names["numeric"]), tuple(names["categorical"]), tuple(names["features"]))
    if tuple(fit.get("history", HISTORY)) != HISTORY:
        raise ValueError("the user's history has other columns than this release derives")
    columns = columns.with_history() if "history" in fit else columns
    return Covariates(
        columns,
        tuple(map(_numeric_from_json, fit["numerics"])),
        tuple(
            Categorical(entry["name"], tuple(entry["levels"]), entry["has_pool"], tuple(entry.get("merged", ())))
            for entry in fit["categoricals"]
        ),
        tuple(_interaction_from_json(entry, columns) for entry in fit.get("interactions", ())),
        {(Kind(entry["kind"]), entry["name"]): float(entry["ridge"]) for entry in fit.get("ridges", ())},
    )


def _numeric_to_json(column: Numeric) -> Json:
    stored = {"name": column.name, "mean": column.mean, "scale": column.scale, "has_missing": column.has_missing}
    return stored | _limits_to_json(column.limits) | ({"ramps": column.ramps} if column.ramps else {})


def _numeric_from_json(stored: Json) -> Numeric:
    limits = _limits_from_json(stored)
    ramps = tuple((float(start), float(end)) for start, end in stored.get("ramps", ()))
    if not all(0 < abs(end - start) < np.inf for start, end in ramps) or (ramps and not np.isfinite(limits).all()):
        raise ValueError("a curve has a piece without a length, or has no limits")
    return Numeric(stored["name"], stored["mean"], stored["scale"], stored["has_missing"], limits, ramps)


def _interaction_to_json(pairs: Interaction) -> Json:
    first, second = pairs.split(pairs.pairs)
    return {"first": _side_to_json(pairs.first, first), "second": _side_to_json(pairs.second, second)}


def _side_to_json(side: Side, positions: Integers) -> Json:
    values = {"edges": side.edges} if isinstance(side, Bins) else {"levels": side.levels}
    return {"name": side.name, **values, "positions": positions.tolist()}


def _interaction_from_json(stored: Json, columns: Columns) -> Interaction:
    (first, rows), (second, places) = (_side_from_json(stored[side], columns) for side in ("first", "second"))
    keys = Interaction(first, second).key(rows, places.reshape(len(rows)))
    return Interaction(first, second, tuple(keys.tolist()))


def _side_from_json(stored: Json, columns: Columns) -> tuple[Side, Integers]:
    name, positions = stored["name"], np.array(stored["positions"], np.int64)
    side: Side
    if "edges" in stored:
        side = Bins(name, columns.numbers.index(name), tuple(map(float, stored["edges"])))
        if not (np.diff([-np.inf, *side.edges, np.inf]) > 0).all():
            raise ValueError("an interaction's bins are out of order")
    else:
        side = Levels(name, columns.categorical.index(name), tuple(stored["levels"]))
    if ((positions < 0) | (positions >= side.size)).any():
        raise ValueError("an interaction has a pair that its columns lack")
    return side, positions


def ridges_to_json(covariates: Covariates) -> list[Json]:
    return [{"kind": kind.value, "name": name, "ridge": ridge} for (kind, name), ridge in covariates.ridges.items()]


def _limits_to_json(limits: tuple[float, float]) -> Json:
    return {} if limits == UNLIMITED else {"limits": limits}


def _limits_from_json(stored: Json) -> tuple[float, float]:
    low, high = map(float, stored.get("limits", UNLIMITED))
    if not low <= high:
        raise ValueError("a pair of limits is out of order")
    return low, high


def _family_to_json(family: Family) -> Json:
    shared = {"family": family.name, "window": family.window, "floor": family.floor, "step": family.step}
    if isinstance(family, Exponential):
        return shared | {"censored": family.censored, "shape": family.shape}
    if isinstance(family, Weibull):
        return shared | {"censored": family.censored}
    assert isinstance(family, Piecewise)
    return shared | {"horizon": family.horizon, "knots": family.knots, "splits": family.splits}


def family_from_json(delay: Json) -> Family:
    name, window, floor = delay["family"], delay["window"], delay["floor"]
    step = float(delay.get("step", 0))
    if name == "exponential":
        return Exponential(window, floor, delay["censored"], delay["shape"], step)
    if name == "weibull":
        return Weibull(window, floor, delay["censored"], step)
    if name == "piecewise":
        knots, splits = tuple(delay["knots"]), tuple(delay.get("splits", ()))
        if splits != tuple(knot for knot in knots if knot in splits):
            raise ValueError("the delay's bands do not start at its knots")
        return Piecewise(window, floor, delay["horizon"], knots, splits, step)
    raise ValueError("the delay family is unknown")


def _metadata_to_json(metadata: FitMetadata) -> Json:
    tail = metadata.tail
    return {
        "estimator": metadata.estimator,
        "as_of": metadata.as_of,
        "window": metadata.window,
        "clicks": metadata.clicks,
        "conversions": metadata.conversions,
        "expected_conversions": metadata.expected_conversions,
        "adjusted_rate": metadata.adjusted_rate,
        "median_delay": metadata.median_delay,
        "passes": metadata.passes,
        "set_aside": metadata.set_aside,
        "warnings": metadata.warnings,
        "tables": metadata.tables,
        "half_life": metadata.half_life,
        "tail": tail
        and {"start": tail.start, "share": tail.share, "spread": tail.spread, "from_prior": tail.from_prior},
        **_limits_to_json(metadata.limits),
    }


def metadata_from_json(stored: Json) -> FitMetadata:
    tail = stored.get("tail")
    return FitMetadata(
        estimator=stored["estimator"],
        as_of=stored["as_of"],
        window=stored["window"],
        clicks=stored["clicks"],
        conversions=stored["conversions"],
        expected_conversions=stored["expected_conversions"],
        adjusted_rate=stored["adjusted_rate"],
        median_delay=stored["median_delay"],
        passes=stored["passes"],
        set_aside=stored["set_aside"],
        warnings=stored["warnings"],
        tables=stored.get("tables", {}),
        half_life=stored.get("half_life"),
        tail=None if tail is None else Tail(tail["start"], tail["share"], tail["spread"], tail["from_prior"]),
        limits=_limits_from_json(stored),
    )


def settings_to_json(settings: Settings) -> Json:
    """What ``Profile.settings`` holds."""
    return {
        "window": settings.window,
        "estimator": settings.estimator,
        "delay_model": settings.delay_model,
        "delay_sample": settings.delay_sample,
        "l2": settings.l2,
        "delay_l2": settings.delay_l2,
        "min_count": settings.min_count,
        "select": settings.select,
        "max_bad_share": settings.max_bad_share,
        "max_exact_terms": settings.max_exact_terms,
        "half_life": settings.half_life,
        "terms": settings.terms,
    }


def _profile_to_json(profile: Profile) -> Json:
    return {
        "period": profile.period,
        "timeline": _table_to_json(_TIMELINE, profile.timeline),
        "calibration": _table_to_json(_CALIBRATION, profile.calibration),
        "fitted_delay": _table_to_json(_DELAY_CURVE, profile.fitted_delay),
        "observed_delay": _table_to_json(_DELAY_CURVE, profile.observed_delay),
        "leading": profile.leading,
        "stages": profile.stages,
        "settings": profile.settings,
    }


def profile_from_json(stored: Json) -> Profile:
    return Profile(
        period=float(stored["period"]),
        timeline=Timeline(*_table_from_json(_TIMELINE, stored["timeline"])),
        calibration=Calibration(*_table_from_json(_CALIBRATION, stored["calibration"])),
        fitted_delay=DelayCurve(*_table_from_json(_DELAY_CURVE, stored["fitted_delay"])),
        observed_delay=DelayCurve(*_table_from_json(_DELAY_CURVE, stored["observed_delay"])),
        leading=[int(term) for term in stored["leading"]],
        stages={stage: int(passes) for stage, passes in stored["stages"].items()},
        settings=dict(stored["settings"]),
    )


def _table_to_json(keys: tuple[str, ...], table: Timeline | Calibration | DelayCurve) -> Json:
    return {key: column.tolist() for key, column in zip(keys, vars(table).values(), strict=True)}


def _table_from_json(keys: tuple[str, ...], stored: Json) -> Floats:
    columns = np.array([stored[key] for key in keys], np.float64)
    if columns.ndim != 2 or not np.isfinite(columns).all():
        raise ValueError("a table of the profile holds something other than finite numbers")
    return columns
