"""The MLlib pipeline that users run today, in a session with the same heap and Spark settings as ours.

python -m benchmarks.rival_mllib fit LOG MODEL AS_OF [--where SQL] [--format delta] [--remote URL] [--declare LOG]
python -m benchmarks.rival_mllib score LOG MODEL OUTPUT

LOG is a folder of Parquet files, a Delta table, or a name that ``benchmarks.catalog`` declares.
"""

import argparse
import json
import os

from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.classification import LogisticRegression
from pyspark.ml.feature import OneHotEncoder, StringIndexer, VectorAssembler
from pyspark.ml.functions import vector_to_array
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from benchmarks.catalog import declare
from benchmarks.layout import CATEGORICAL, GAPPED, MISSING, NUMERIC
from convprob_spark.backends.spark.startup.launch import spark_session
from convprob_spark.io.formats.paths import needs_delta
from convprob_spark.settings import JARS_VARIABLE


def prepared(log: DataFrame) -> DataFrame:
    """MLlib takes no nulls, so they are filled and flagged."""
    numbers = {f"{name}_x": F.coalesce(name, F.lit(0)) for name in NUMERIC}
    flags = {f"{name}={MISSING}": F.col(name).isNull().cast("double") for name in GAPPED}
    levels = {f"{name}_x": F.coalesce(name, F.lit(MISSING)) for name in CATEGORICAL}
    return log.withColumns(numbers | flags | levels)


def fit(log: DataFrame, path: str, as_of: int) -> dict[str, float]:
    log = prepared(log).withColumn("label", F.coalesce(F.col("conversion_time") <= as_of, F.lit(False)).cast("double"))
    indexes, vectors = [f"{name}_i" for name in CATEGORICAL], [f"{name}_v" for name in CATEGORICAL]
    numbers = [*(f"{name}_x" for name in NUMERIC), *(f"{name}={MISSING}" for name in GAPPED)]
    stages = [
        StringIndexer(inputCols=[f"{name}_x" for name in CATEGORICAL], outputCols=indexes),
        OneHotEncoder(inputCols=indexes, outputCols=vectors),
        VectorAssembler(inputCols=numbers + vectors, outputCol="features"),
    ]
    encoder = Pipeline(stages=stages).fit(log)
    # This is faster than the same without the cache, and than GeneralizedLinearRegression.
    encoded = encoder.transform(log).select("features", "label").cache()
    model = LogisticRegression().fit(encoded)
    PipelineModel([*encoder.stages, model]).save(path)

    groups = encoded.schema["features"].metadata["ml_attr"]["attrs"].values()
    names = {entry["idx"]: entry["name"].removesuffix("_x").replace("_v_", "=") for group in groups for entry in group}
    return {"(intercept)": model.intercept} | {names[j]: value for j, value in enumerate(model.coefficients.toArray())}


def score(log: DataFrame, path: str, output: str) -> None:
    scored = PipelineModel.load(path).transform(prepared(log))
    scored.select(*log.columns, vector_to_array("probability")[1].alias("p_conversion")).write.parquet(output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    for name in ("action", "source", "model", "last", "--where", "--format", "--remote", "--declare"):
        parser.add_argument(name)
    given = parser.parse_args()
    is_delta = needs_delta([given.source], [given.format]) and not given.declare
    with spark_session(None, False, given.remote, is_delta, os.environ.get(JARS_VARIABLE)) as spark:
        if given.declare:
            declare(spark, given.declare)
            clicks = spark.table(given.source.removeprefix("table:"))
        else:
            clicks = spark.read.load(given.source, "delta" if is_delta else "parquet")
        clicks = clicks.where(given.where) if given.where else clicks
        if given.action == "score":
            score(clicks, given.model, given.last)
        else:
            print(json.dumps(fit(clicks, given.model, int(given.last))))
