"""The least that a fit could take: its imports, on Spark the session, and one read of the columns with Arrow.

python -m benchmarks.floor (local|spark) LOG
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import pyarrow.parquet as pq

from benchmarks.layout import CATEGORICAL, NUMERIC


def read(path: str) -> int:
    names = ["click_time", "conversion_time", *NUMERIC, *CATEGORICAL]
    batches = pq.ParquetFile(path, read_dictionary=CATEGORICAL).iter_batches(columns=names, use_threads=False)
    return sum(map(len, batches))


if __name__ == "__main__":
    engine, folder = sys.argv[1:]
    files = sorted(map(str, Path(folder).glob("*.parquet")))
    for module in ("convprob_spark.cli.main", "convprob_spark.workflows.fit", "pandas"):  # pyarrow imports pandas.
        import_module(module)
    if engine == "local":
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            print(sum(pool.map(read, files)))
    else:
        from convprob_spark.backends.spark.startup.launch import spark_session

        with spark_session(None, verbose=False) as spark:
            print(spark.sparkContext.parallelize(files).map(read).sum())
