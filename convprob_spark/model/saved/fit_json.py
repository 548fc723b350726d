"""The JSON part of a saved model.

Most records are stored under the names of their fields, so renaming or adding a field changes the format. A test that
writes saved models back key for key guards against that. A key that an earlier format lacks gets its field's default,
which keeps that format's behaviour.
"""

import json
from dataclasses import fields
from typing import Any

import numpy as np

from convprob_spark.arrays import Integers
from convprob_spark.estimator.delay.model import Family
from convprob_spark.estimator.delay.parametric import Exponential, Weibull
from convprob_spark.estimator.delay.piecewise import Piecewise
from convprob_spark.estimator.delay.tail import Tail
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.design.terms import UNLIMITED, Bins, Categorical, Interaction, Kind, Levels, Numeric, Side
from convprob_spark.events.cohorts.reporting import Exposure
from convprob_spark.events.columns.raw import HISTORY, Columns
from convprob_spark.events.outages import Outage
from convprob_spark.model.fitted import FORMAT_VERSION, FitMetadata, FittedModel
from convprob_spark.model.profile import Calibration, DelayCurve, Profile, Timeline
from convprob_spark.model.saved.closed import closed_to_json
from convprob_spark.model.saved.orders import orders_to_json

Json = dict[str, Any]


def fields_of(record: Any, *omitted: str) -> Json:
    """A dataclass's fields by name. Unlike ``asdict``, this does not copy their values, which may be large."""
    return {field.name: getattr(record, field.name) for field in fields(record) if field.name not in omitted}


def dump_fit(model: FittedModel) -> bytes:
    family = None if model.delay is None else model.delay.family
    fit = {
        "format_version": FORMAT_VERSION,
        "first_format": model.first_format,
        **_covariates_to_json(model.covariates),
        "delay": None if family is None else {"family": family.name, **fields_of(family, "buckets", "start")},
        "facts": fields_of(model.metadata, "limits", *["exposure"] * (model.metadata.exposure is None))
        | _limits_to_json(model.metadata.limits),
        "profile": model.profile,
    }
    if model.value is not None:
        fit["value"] = fields_of(model.value, "ends", "coefficients", "band_effects")
    if model.orders is not None:
        fit["orders"] = orders_to_json(model.orders)
    if model.closed is not None:
        fit["closed"] = closed_to_json(model.closed)
    return json.dumps(fit, allow_nan=False, default=_array_or_record).encode() + b"\n"


def _array_or_record(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else fields_of(value)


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
        "categoricals": covariates.categoricals,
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
    stored = fields_of(column, "limits", "ramps") | _limits_to_json(column.limits)
    return stored | ({"ramps": column.ramps} if column.ramps else {})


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


def metadata_from_json(stored: Json) -> FitMetadata:
    given: Json = _known(FitMetadata, stored) | {"limits": _limits_from_json(stored)}
    if given.get("tail") is not None:
        given["tail"] = Tail(**_known(Tail, given["tail"]))
    given["outages"] = tuple(Outage(**_known(Outage, outage)) for outage in given.get("outages", ()))
    if given.get("exposure") is not None:
        given["exposure"] = Exposure(**given["exposure"])
    return FitMetadata(**given)


def _known(record: type, stored: Json) -> Json:
    """The entries that name a field of the dataclass. A later release may have added others."""
    return {field.name: stored[field.name] for field in fields(record) if field.name in stored}


def profile_from_json(stored: Json) -> Profile:
    return Profile(
        period=float(stored["period"]),
        timeline=_table_from_json(Timeline, stored["timeline"]),
        calibration=_table_from_json(Calibration, stored["calibration"]),
        fitted_delay=_table_from_json(DelayCurve, stored["fitted_delay"]),
        observed_delay=_table_from_json(DelayCurve, stored["observed_delay"]),
        leading=[int(term) for term in stored["leading"]],
        stages={stage: int(passes) for stage, passes in stored["stages"].items()},
        settings=dict(stored["settings"]),
    )


def _table_from_json(table: type, stored: Json) -> Any:
    columns = np.array([stored[field.name] for field in fields(table)], np.float64)
    if columns.ndim != 2 or not np.isfinite(columns).all():
        raise ValueError("a table of the profile holds something other than finite numbers")
    return table(*columns)
