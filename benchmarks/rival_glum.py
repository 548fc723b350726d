"""glum's naive fit, with the whole log in memory.

python -m benchmarks.rival_glum LOG AS_OF

LOG is a folder of Parquet files, or a CSV file. pyarrow reads it.
"""

import json
import sys

import pyarrow as pa
import pyarrow.parquet as pq
from glum import GeneralizedLinearRegressor
from pyarrow import csv

from benchmarks.layout import CATEGORICAL, GAPPED, MISSING, NUMERIC


def read(source: str) -> pa.Table:
    names = ["conversion_time", *NUMERIC, *CATEGORICAL]
    if not source.endswith(".csv"):
        return pq.read_table(source, columns=names, read_dictionary=CATEGORICAL)
    types = dict.fromkeys(CATEGORICAL, pa.dictionary(pa.int32(), pa.string()))
    options = csv.ConvertOptions(column_types=types, include_columns=names, strings_can_be_null=True)
    return csv.read_csv(source, convert_options=options)


def fit(source: str, as_of: int) -> dict[str, float]:
    log = read(source).to_pandas()
    label = log.pop("conversion_time") <= as_of
    for name in GAPPED:
        log[f"{name}={MISSING}"] = log[name].isna().astype(float)
        log[name] = log[name].fillna(0)
    for name in CATEGORICAL:
        if log[name].hasnans:
            log[name] = log[name].cat.add_categories(MISSING).fillna(MISSING)
    model = GeneralizedLinearRegressor(
        family="binomial", alpha=0, drop_first=True, categorical_format="{name}={category}"
    ).fit(log, label)
    return {"(intercept)": model.intercept_} | dict(zip(model.feature_names_, model.coef_.tolist(), strict=True))


if __name__ == "__main__":
    print(json.dumps(fit(sys.argv[1], int(sys.argv[2]))))
