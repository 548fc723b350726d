"""The saved model: JSON and Parquet, with no executable code. docs/model-format.md is the reference.

A model folder is handled here as a mapping from each subfolder's name to the bytes of its one part file.
"""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from convprob_spark.arrays import Floats
from convprob_spark.errors import InputError, quote
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.likelihoods.giants import GiantLimit, Order
from convprob_spark.estimator.likelihoods.in_play import InPlay
from convprob_spark.estimator.likelihoods.value import ValueModel
from convprob_spark.estimator.likelihoods.wide_covariance import Nesting, WideCovariance
from convprob_spark.model.fitted import FORMAT_VERSION, FittedModel
from convprob_spark.model.saved.closed import closed_arrays, read_closed
from convprob_spark.model.saved.fit_json import (
    covariates_from_json,
    dump_fit,
    family_from_json,
    metadata_from_json,
    profile_from_json,
)
from convprob_spark.model.saved.orders import order_arrays, read_orders

PART_FILES = {"metadata": "part-00000", "fit": "part-00000.json", "arrays": "part-00000.parquet"}


def encode(model: FittedModel) -> dict[str, bytes]:
    delay, blocks = model.delay, model.delay_covariance
    arrays = {
        "coefficients": model.coefficients,
        "naive_coefficients": model.naive_coefficients,
        "covariance": model.covariance,
        "delay": None if delay is None else delay.theta,
        "delay_covariance": None if blocks is None else np.concatenate([block.ravel() for block in blocks]),
        "cross_covariance": model.cross_covariance,
    }
    if (in_play := model.in_play) is not None:
        arrays |= {"followed_ages": in_play.edges, "followed_odds": in_play.odds, "followed": in_play.coefficients}
    if (value := model.value) is not None:
        arrays |= {"value": value.coefficients, "value_delays": value.ends, "value_bands": value.band_effects}
    if model.orders is not None:
        arrays |= order_arrays(model.orders)
    if model.closed is not None:
        arrays |= closed_arrays(model.closed)
    if model.wide_covariance is not None:
        arrays |= _wide_arrays(model.wide_covariance)
    present = {name: pa.array(values.ravel()) for name, values in arrays.items() if values is not None}
    offsets = np.cumsum([0, *map(len, present.values())], dtype=np.int32)
    lists = pa.ListArray.from_arrays(offsets, pa.concat_arrays(list(present.values())))
    buffer = pa.BufferOutputStream()
    pq.write_table(pa.table({"name": list(present), "values": lists}), buffer, use_dictionary=False)
    return {"fit": dump_fit(model), "arrays": buffer.getvalue().to_pybytes()}


def decode(parts: Mapping[str, bytes], path: str) -> FittedModel:
    fit = read_json(parts, "fit", path)
    try:
        table = pq.ParquetFile(pa.BufferReader(parts["arrays"])).read()
        arrays = {name.as_py(): np.array(values.values) for name, values in zip(*table.columns, strict=True)}
        for name, values in arrays.items():
            if values.dtype != np.float64 or not (name.endswith("covariance") or np.isfinite(values).all()):
                raise ValueError(f"{quote(name)} holds something other than finite doubles")
        return _model(fit, arrays)
    except (KeyError, TypeError, ValueError, OSError, AttributeError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error


def read_json(parts: Mapping[str, bytes], name: str, path: str) -> dict[str, Any]:
    """Parse a JSON part, and check that this release can read its version."""
    try:
        document = json.loads(parts[name])
        version = document["format_version"]
        if type(version) is not int or version < 1:
            raise ValueError(version)
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise damaged(path, f"its {name}/ part is missing, cut short or not convprob's") from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"The model at {quote(path, 300)} has format version {version}, and this release reads versions up "
            f"to {FORMAT_VERSION}. Upgrade convprob-spark."
        )
    return dict(document)


def damaged(path: str, detail: str) -> InputError:
    return InputError(
        f"The model at {quote(path, 300)} is incomplete or damaged ({detail}). Copy the folder again, or fit it again."
    )


def _model(fit: dict[str, Any], arrays: dict[str, Floats]) -> FittedModel:
    # The kernels do not check bounds, so every size is checked here: reshape refuses a wrong one.
    covariates = covariates_from_json(fit)
    width = covariates.width
    if len(covariates.numerics) != len(covariates.columns.numbers):
        raise ValueError("the numeric columns and their scalings differ in number")
    delay = delay_covariance = cross_covariance = None
    if fit["delay"] is not None:
        family = family_from_json(fit["delay"])
        delay = Delay(family, arrays["delay"].reshape(len(family.bands) * width + family.extras))
        if "delay_covariance" in arrays:
            sizes = [len(band.theta) for band in delay.bands]
            blocks = np.split(arrays["delay_covariance"], np.cumsum(np.square(sizes))[:-1])
            delay_covariance = tuple(block.reshape(size, size) for block, size in zip(blocks, sizes, strict=True))
            cross_covariance = arrays["cross_covariance"].reshape(width, len(delay.theta))
    profile = None if fit.get("profile") is None else profile_from_json(fit["profile"])
    if profile is not None and not all(0 < term < width for term in profile.leading):
        raise ValueError("the profile names a term that the model lacks")
    value, closed = _read_value(fit["value"], arrays, width) if "value" in fit else None, None
    if "closed" in fit:
        bands = [len(band.theta) for band in delay.bands] if delay else []
        closed = read_closed(fit["closed"], arrays, width, bands, 0 if value is None else width + len(value.ends) - 1)
    return FittedModel(
        covariates=covariates,
        coefficients=arrays["coefficients"].reshape(width),
        covariance=arrays["covariance"].reshape(width, width) if "covariance" in arrays else None,
        naive_coefficients=arrays["naive_coefficients"].reshape(width),
        delay=delay,
        metadata=metadata_from_json(fit["facts"]),
        delay_covariance=delay_covariance,
        cross_covariance=cross_covariance,
        profile=profile,
        first_format=int(fit.get("first_format", fit["format_version"])),
        in_play=_read_in_play(arrays, width) if "followed" in arrays else None,
        value=value,
        closed=closed,
        wide_covariance=_read_wide(arrays, covariates) if "wide_pools" in arrays else None,
        orders=read_orders(fit["orders"], arrays, width) if "orders" in fit else None,
    )


def _read_in_play(arrays: dict[str, Floats], width: int) -> InPlay:
    edges = arrays["followed_ages"]
    return InPlay(edges, arrays["followed_odds"].reshape(len(edges) + 1), arrays["followed"].reshape(width))


def _read_value(saved: dict[str, Any], arrays: dict[str, Floats], width: int) -> ValueModel:
    ends = arrays["value_delays"]
    if not len(ends) or not saved["largest"] > 0:
        raise ValueError("the value has no band of delay, or no positive limit")
    return ValueModel(
        ends=ends,
        coefficients=arrays["value"].reshape(width),
        band_effects=arrays["value_bands"].reshape(len(ends)),
        largest=float(saved["largest"]),
        relative_variance=float(saved["relative_variance"]),
        paying_share=float(saved["paying_share"]),
        total=float(saved["total"]),
        counts={str(sign): int(rows) for sign, rows in saved["counts"].items()},
        is_averaged=bool(saved["is_averaged"]),
        giant_limit=None if saved.get("giant_limit") is None else _read_giant_limit(saved["giant_limit"]),
        giants=tuple(Order(*(float(one[key.name]) for key in fields(Order))) for one in saved.get("giants", ())),
    )


def _read_giant_limit(saved: dict[str, Any]) -> GiantLimit:
    limit = GiantLimit(float(saved["ratio"]), float(saved["amount"]))
    if not (0 < limit.ratio < np.inf and 0 < limit.amount < np.inf):
        raise ValueError("the limit for giant orders is not a positive number")
    return limit


def _wide_arrays(covariance: WideCovariance) -> dict[str, Floats]:
    parts = {"pools": covariance.pools.astype(np.float64), "coarse": covariance.coarse}
    parts |= {"own": covariance.own, "variances": covariance.variances, **vars(covariance.nesting)}
    return {f"wide_{name}": values for name, values in parts.items()}


def _read_wide(arrays: dict[str, Floats], covariates: Covariates) -> WideCovariance:
    """The kernels do not check bounds, so the pools are checked here."""
    names = "pools", "own", "variances", "information", "learnt"
    pools, own, variances, information, learnt = (arrays[f"wide_{name}"].reshape(covariates.width) for name in names)
    dense, columns = covariates.dense_part().width, len(covariates.categoricals) + len(covariates.interactions)
    if (pools[:dense] != np.arange(dense)).any() or not np.isin(np.diff(pools), (0, 1)).all():
        raise ValueError("the pools of the terms are out of order")
    size = int(pools[-1]) + 1
    coarse, overlap = arrays["wide_coarse"].reshape(size, size), arrays["wide_overlap"].reshape(columns, columns)
    return WideCovariance(pools.astype(np.uint32), coarse, own, variances, Nesting(information, learnt, overlap))
