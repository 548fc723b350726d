"""A wide model's approximate covariance, as part of a saved model."""

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.design.covariates import Covariates
from convprob_spark.stats.wide_covariance import Nesting, WideCovariance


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
