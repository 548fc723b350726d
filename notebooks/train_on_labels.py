# Databricks notebook source
# MAGIC %md
# MAGIC # Training another learner
# MAGIC Trains LightGBM and xgboost.spark on `p_label`, the delay-corrected label: see docs/labels.md.
# MAGIC Install the wheel first (see docs/deploy.md), and `lightgbm`, `xgboost` and `scikit-learn`.
# MAGIC xgboost.spark needs a classic cluster.

# COMMAND ----------

import os

import lightgbm
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from xgboost.spark import SparkXGBRegressor

from convprob_spark import ConversionEstimator


def setting(name: str, default: str) -> str:
    """A widget on Databricks. In a plain script, the environment variable CONVPROB_ and the name in capitals."""
    if "dbutils" not in globals():
        return os.environ.get(f"CONVPROB_{name.upper()}", default)
    widgets = globals()["dbutils"].widgets
    widgets.text(name, default)
    return str(widgets.get(name))


rows, workers = int(setting("rows", "200000")), int(setting("workers", "1"))
spark = SparkSession.builder.getOrCreate()

# COMMAND ----------

# MAGIC %md Thirty-five days of clicks, which convert after six days on average. Middling prices convert best.

# COMMAND ----------

DAY = 86_400


def uniform(salt: int):
    return (F.pmod(F.xxhash64("id", F.lit(salt)), F.lit(10**9)) + 0.5) / 10**9


click, delay = F.floor(35 * DAY * uniform(1)), F.floor(-6 * DAY * F.log(uniform(2)))
campaign, price = F.col("id") % 5, F.round(100 * uniform(4))
truth = 0.05 * (1 + campaign) + F.when(price.between(30, 70), 0.2).otherwise(0)
clicks = spark.range(rows).select(
    campaign.alias("campaign"),
    price.alias("price"),
    click.alias("click"),
    F.when((uniform(3) < truth) & (click + delay < 35 * DAY), click + delay).alias("sale"),
    truth.alias("truth"),
)

# COMMAND ----------

# MAGIC %md Fit the delays, and label each click. The features are what is known at the click: never a score column.

# COMMAND ----------

model = ConversionEstimator(
    clickTimeCol="click", conversionTimeCol="sale", numericCols=["price"], categoricalCols=["campaign"], window="30d"
).fit(clicks)
labelled = model.setLabels(True).transform(clicks).dropna(subset="p_label").cache()
features = ["campaign", "price"]

# COMMAND ----------

# MAGIC %md LightGBM, on the driver. Its objective `binary` would take every label above 0 for a conversion.

# COMMAND ----------

local = labelled.select(*features, "p_label", "sale", "truth").toPandas()
data = lightgbm.Dataset(local[features], local.p_label, categorical_feature=["campaign"])
booster = lightgbm.train({"objective": "cross_entropy", "num_leaves": 8, "verbose": -1}, data, num_boost_round=60)

# COMMAND ----------

# MAGIC %md XGBoost, on the cluster. Its classifier wants classes, so use the regressor with a logistic objective.

# COMMAND ----------

vectors = VectorAssembler(inputCols=features, outputCol="features").transform(labelled)
trees = SparkXGBRegressor(
    objective="reg:logistic", label_col="p_label", n_estimators=30, max_depth=3, num_workers=workers
).fit(vectors)

# COMMAND ----------

# MAGIC %md The rate seen so far is too low. Both learners are near the truth.

# COMMAND ----------

rates = {
    "seen": local.sale.notna().mean(),
    "LightGBM": booster.predict(local[features]).mean(),
    "XGBoost": trees.transform(vectors).agg(F.avg("prediction")).first()[0],
    "true": local.truth.mean(),
}
labelled.unpersist()
for name, rate in rates.items():
    print(f"{name:10}{rate:.4f}")
