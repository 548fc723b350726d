"""The JSON part of a saved model, key by key.

Every key is spelled out here, so renaming a field in the code cannot change what is stored. A key that a later format
added is read with the default that it had before.
"""

from typing import Any

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.design.columns import Columns
from convprob_spark.design.covariates import Covariates
from convprob_spark.design.history import HISTORY
from convprob_spark.design.terms import Categorical, Numeric
from convprob_spark.model.fitted import FitMetadata, FittedModel
from convprob_spark.model.profile import Calibration, DelayCurve, Profile, Timeline
from convprob_spark.settings import Settings
from convprob_spark.stats.delay.exponential import Exponential
from convprob_spark.stats.delay.model import Family
from convprob_spark.stats.delay.piecewise import Piecewise
from convprob_spark.stats.delay.tail import Tail
from convprob_spark.stats.delay.weibull import Weibull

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
    # The history is not listed in "numeric", so a release that does not know its forms refuses the model.
    columns = covariates.columns.without_history()
    return {
        **({"history": HISTORY} if covariates.columns.has_history else {}),
        "columns": {"numeric": columns.numeric, "categorical": columns.categorical, "features": columns.features},
        "numerics": [
            {"name": column.name, "mean": column.mean, "scale": column.scale, "has_missing": column.has_missing}
            for column in covariates.numerics
        ],
        "categoricals": [
            {"name": column.name, "levels": column.levels, "has_pool": column.has_pool, "merged": column.merged}
            for column in covariates.categoricals
        ],
    }


def covariates_from_json(fit: Json) -> Covariates:
    names = fit["columns"]
    columns = Columns(tuple(names["numeric"]), tuple(names["categorical"]), tuple(names["features"]))
    if tuple(fit.get("history", HISTORY)) != HISTORY:
        raise ValueError("the user's history has other columns than this release derives")
    return Covariates(
        columns.with_history() if "history" in fit else columns,
        tuple(Numeric(entry["name"], entry["mean"], entry["scale"], entry["has_missing"]) for entry in fit["numerics"]),
        tuple(
            Categorical(entry["name"], tuple(entry["levels"]), entry["has_pool"], tuple(entry.get("merged", ())))
            for entry in fit["categoricals"]
        ),
    )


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
