"""The saved model: JSON and Parquet, and nothing that runs. docs/model-format.md is the reference.

A model folder is handled here as a mapping from each subfolder's name to the bytes of its one part file.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from convprob_spark.arrays import Floats
from convprob_spark.design.columns import Columns
from convprob_spark.design.covariates import Categorical, Covariates, Numeric
from convprob_spark.errors import InputError, quote
from convprob_spark.model.fitted import Facts, FittedModel
from convprob_spark.model.profile import Profile
from convprob_spark.stats.delay.exponential import Exponential
from convprob_spark.stats.delay.model import Delay, Family
from convprob_spark.stats.delay.piecewise import Piecewise
from convprob_spark.stats.delay.weibull import Weibull

FORMAT_VERSION = 2
PART_FILES = {"metadata": "part-00000", "fit": "part-00000.json", "arrays": "part-00000.parquet"}

_FAMILIES: dict[str, Any] = {family.name: family for family in (Exponential, Weibull, Piecewise)}


def encode(model: FittedModel) -> dict[str, bytes]:
    covariates, delay = model.covariates, model.delay
    fit = {
        "format_version": FORMAT_VERSION,
        "columns": asdict(covariates.columns),
        "numerics": [asdict(numeric) for numeric in covariates.numerics],
        "categoricals": [column.__getstate__() for column in covariates.categoricals],
        "delay": None if delay is None else {"family": delay.family.name, **asdict(delay.family)},  # type: ignore[call-overload]
        "facts": asdict(model.facts),
        "profile": None if model.profile is None else model.profile.to_json(),
    }
    arrays = {
        "coefficients": model.coefficients,
        "naive_coefficients": model.naive_coefficients,
        "covariance": model.covariance,
        "delay": None if delay is None else delay.theta,
        "delay_covariance": model.delay_covariance,
        "cross_covariance": model.cross_covariance,
    }
    present = {name: pa.array(values.ravel()) for name, values in arrays.items() if values is not None}
    offsets = np.cumsum([0, *map(len, present.values())], dtype=np.int32)
    lists = pa.ListArray.from_arrays(offsets, pa.concat_arrays(list(present.values())))
    buffer = pa.BufferOutputStream()
    pq.write_table(pa.table({"name": list(present), "values": lists}), buffer, use_dictionary=False)
    return {
        "fit": json.dumps(fit, allow_nan=False).encode() + b"\n",
        "arrays": buffer.getvalue().to_pybytes(),
    }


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
    """A JSON part, once it is known to be of a version that this release reads."""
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
        f"{quote(path, 300)} is not a whole convprob model ({detail}). Copy the folder again, or fit anew."
    )


def _model(fit: dict[str, Any], arrays: dict[str, Floats]) -> FittedModel:
    covariates = Covariates(
        Columns(**_with_tuples(fit["columns"])),
        tuple(Numeric(**numeric) for numeric in fit["numerics"]),
        tuple(Categorical(**_with_tuples(column)) for column in fit["categoricals"]),
    )
    # The kernels do not check bounds, so every size is checked here: reshape refuses a wrong one.
    width = covariates.width
    if len(covariates.numerics) != len(covariates.columns.numbers):
        raise ValueError("the numeric columns and their scalings differ in number")
    delay = delay_covariance = cross_covariance = None
    if fit["delay"] is not None:
        fields = _with_tuples(fit["delay"])
        family: Family = _FAMILIES[fields.pop("family")](**fields)
        delay = Delay(family, arrays["delay"].reshape(width + family.extras))
        if "delay_covariance" in arrays:
            delay_covariance = arrays["delay_covariance"].reshape(len(delay.theta), len(delay.theta))
            cross_covariance = arrays["cross_covariance"].reshape(width, len(delay.theta))
    profile = None if fit.get("profile") is None else Profile.from_json(fit["profile"])
    if profile is not None and not all(0 < term < width for term in profile.leading):
        raise ValueError("the profile names a term that the model lacks")
    return FittedModel(
        covariates,
        arrays["coefficients"].reshape(width),
        arrays["covariance"].reshape(width, width) if "covariance" in arrays else None,
        arrays["naive_coefficients"].reshape(width),
        delay,
        Facts(**fit["facts"]),
        delay_covariance,
        cross_covariance,
        profile,
    )


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
