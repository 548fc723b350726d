"""Run one of our commands in a session that a user has made, on a catalog table, a view or a DataFrame.

python -m benchmarks.catalog LOG COMMAND --input table:NAME ...
python -m benchmarks.catalog LOG pipeline MODEL AS_OF
"""

import json
import sys

from pyspark.sql import SparkSession

from benchmarks.layout import CATEGORICAL, NUMERIC
from convprob_spark import main
from convprob_spark.backends.spark.startup.launch import spark_session

TABLE, VIEW = "table:clicks", "table:chosen_clicks"


def declare(spark: SparkSession, log: str) -> None:
    """The view's filter keeps every row, so that all routes fit the same log."""
    spark.catalog.createTable("clicks", log, "parquet")
    spark.sql("CREATE VIEW chosen_clicks AS SELECT * FROM clicks WHERE abs(int1) + 1 > 0")


def fit_pipeline(spark: SparkSession, log: str, output: str, as_of: str) -> None:
    from pyspark.ml import Pipeline

    from convprob_spark import ConversionEstimator

    stage = ConversionEstimator(
        clickTimeCol="click_time",
        conversionTimeCol="conversion_time",
        numericCols=list(NUMERIC),
        categoricalCols=list(CATEGORICAL),
        asOf=as_of,
    )
    (model,) = Pipeline(stages=[stage]).fit(spark.read.parquet(log)).stages
    model.write().overwrite().save(output)
    print(json.dumps(model.summary.to_dict()))


if __name__ == "__main__":
    with spark_session(None, verbose=False) as session:
        if sys.argv[2] == "pipeline":
            fit_pipeline(session, sys.argv[1], *sys.argv[3:])
        else:
            declare(session, sys.argv[1])
            main(sys.argv[2:])
