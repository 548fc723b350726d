# Databricks notebook source
# MAGIC %md
# MAGIC # Quick start
# MAGIC Fits a simulated click log whose true conversion rate is known. Install the wheel first: see docs/deploy.md.
# MAGIC On serverless compute, set `scratch` to a folder in a Volume.

# COMMAND ----------

import os

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from convprob_spark import ConversionEstimator


def setting(name: str, default: str) -> str:
    """A widget on Databricks. In a plain script, the environment variable CONVPROB_ and the name in capitals."""
    if "dbutils" not in globals():
        return os.environ.get(f"CONVPROB_{name.upper()}", default)
    widgets = globals()["dbutils"].widgets
    widgets.text(name, default)
    return str(widgets.get(name))


rows, scratch = int(setting("rows", "200000")), setting("scratch", "")
spark = SparkSession.builder.getOrCreate()

# COMMAND ----------

# MAGIC %md Thirty-five days of clicks in five campaigns. They convert at 5% to 25%, after six days on average.

# COMMAND ----------

DAY = 86_400


def uniform(salt: int):
    return (F.pmod(F.xxhash64("id", F.lit(salt)), F.lit(10**9)) + 0.5) / 10**9


click, delay = F.floor(35 * DAY * uniform(1)), F.floor(-6 * DAY * F.log(uniform(2)))
truth = 0.05 * (1 + F.col("id") % 5)
clicks = spark.range(rows).select(
    (F.col("id") % 5).alias("campaign"),
    click.alias("click"),
    F.when((uniform(3) < truth) & (click + delay < 35 * DAY), click + delay).alias("sale"),
    truth.alias("truth"),
)

# COMMAND ----------

estimator = ConversionEstimator(
    clickTimeCol="click", conversionTimeCol="sale", categoricalCols=["campaign"], window="30d", scratch=scratch or None
)
model = estimator.fit(clicks)
print(model.summary)

# COMMAND ----------

# MAGIC %md The rate seen so far is too low. The adjusted one is near the truth.

# COMMAND ----------

rates = {"seen": F.col("sale").isNotNull().cast("double"), "adjusted": "p_conversion", "true": "truth"}
by_campaign = model.transform(clicks).groupBy("campaign")
by_campaign.agg(*(F.round(F.avg(rate), 3).alias(name) for name, rate in rates.items())).orderBy("campaign").show()
