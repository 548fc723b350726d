"""glum's naive fit, with the whole log in memory.

python -m benchmarks.rival_glum LOG AS_OF
"""

import json
import sys

import pyarrow.parquet as pq
from glum import GeneralizedLinearRegressor

from benchmarks.layout import CATEGORICAL, GAPPED, MISSING, NUMERIC


def fit(source: str, as_of: int) -> dict[str, float]:
    names = ["conversion_time", *NUMERIC, *CATEGORICAL]
    log = pq.read_table(source, columns=names, read_dictionary=CATEGORICAL).to_pandas()
    label = log.pop("conversion_time") <= as_of
    for name in GAPPED:
        log[f"{name}={MISSING}"] = log[name].isna().astype(float)
        log[name] = log[name].fillna(0)
    for name in CATEGORICAL:
        if log[name].hasnans:
            log[name] = log[name].cat.add_categories(MISSING).fillna(MISSING)
    model = GeneralizedLinearRegressor(
        family="binomial", alpha=0, drop_first=True, categorical_format="{name}={category}", gradient_tol=1e-6
    ).fit(log, label)
    return {"(intercept)": model.intercept_} | dict(zip(model.feature_names_, model.coef_.tolist(), strict=True))


if __name__ == "__main__":
    print(json.dumps(fit(sys.argv[1], int(sys.argv[2]))))
