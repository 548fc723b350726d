"""The value model's part of a saved model.

A wide model's approximate covariance, as part of a saved model.
"""

from typing import Any

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.likelihoods.value import ValueModel
from convprob_spark.estimator.likelihoods.wide_covariance import Nesting, WideCovariance


def value_to_json(model: ValueModel) -> dict[str, Any]:
    return {
        "largest": model.largest,
        "relative_variance": model.relative_variance,
        "paying_share": model.paying_share,
        "total": model.total,
        "counts": model.counts,
        "is_averaged": model.is_averaged,
    }


def value_arrays(model: ValueModel) -> dict[str, Floats]:
    return {"value": model.coefficients, "value_delays": model.ends, "value_bands": model.band_effects}


def read_value(saved: dict[str, Any], arrays: dict[str, Floats], width: int) -> ValueModel:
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
    )


def wide_arrays(covariance: WideCovariance) -> dict[str, Floats]:
    parts = {"pools": covariance.pools.astype(np.float64), "coarse": covariance.coarse}
    parts |= {"own": covariance.own, "variances": covariance.variances, **vars(covariance.nesting)}
    return {f"wide_{name}": values for name, values in parts.items()}


def read_wide(arrays: dict[str, Floats], covariates: Covariates) -> WideCovariance:
    """The kernels do not check bounds, so the pools are checked here."""
    names = "pools", "own", "variances", "information", "learnt"
    pools, own, variances, information, learnt = (arrays[f"wide_{name}"].reshape(covariates.width) for name in names)
    dense, columns = covariates.dense_part().width, len(covariates.categoricals) + len(covariates.interactions)
    if (pools[:dense] != np.arange(dense)).any() or not np.isin(np.diff(pools), (0, 1)).all():
        raise ValueError("the pools of the terms are out of order")
    size = int(pools[-1]) + 1
    coarse, overlap = arrays["wide_coarse"].reshape(size, size), arrays["wide_overlap"].reshape(columns, columns)
    return WideCovariance(pools.astype(np.uint32), coarse, own, variances, Nesting(information, learnt, overlap))
