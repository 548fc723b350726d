"""LightGBM's 100 trees on the labels as seen, for a log of ``benchmarks.boosting``.

python -m benchmarks.rival_lightgbm LOG AS_OF WINDOW MODEL
"""

import sys

import lightgbm
import numpy as np
import pyarrow.parquet as pq


def fit(source: str, as_of: int, window: int) -> lightgbm.Booster:
    categorical = [name for name in pq.read_schema(source).names if name.startswith("c_")]
    log = pq.read_table(source, read_dictionary=categorical).to_pandas()
    seen = log.pop("sale") <= np.minimum(log.pop("click") + window, as_of)
    settings = {"objective": "binary", "num_leaves": 63, "verbose": -1, "seed": 0}
    return lightgbm.train(settings, lightgbm.Dataset(log, seen), num_boost_round=100)


if __name__ == "__main__":
    fit(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])).save_model(sys.argv[4])
