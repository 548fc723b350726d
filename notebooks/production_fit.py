# Databricks notebook source
# MAGIC %md
# MAGIC # A production fit on a Delta table
# MAGIC Fits the table's current version, replaces the model once the new one is whole, and records the fit in a history
# MAGIC table. An empty `as_of` means the latest click. On serverless compute, set `scratch` to a folder in a Volume.

# COMMAND ----------

import os

from convprob_spark import main


def setting(name: str, default: str) -> str:
    """A widget on Databricks. In a plain script, the environment variable CONVPROB_ and the name in capitals."""
    if "dbutils" not in globals():
        return os.environ.get(f"CONVPROB_{name.upper()}", default)
    widgets = globals()["dbutils"].widgets
    widgets.text(name, default)
    return str(widgets.get(name))


flags = {
    "input": setting("input", "table:main.ads.clicks"),
    "click-time": setting("click_time", "clicked_at"),
    "conversion-time": setting("conversion_time", "converted_at"),
    "numeric": setting("numeric", "price"),
    "categorical": setting("categorical", "campaign,device"),
    "window": setting("window", "30d"),
    "scratch": setting("scratch", ""),
    "as-of": setting("as_of", ""),
    "warm-start": setting("warm_start", ""),
    "history": setting("history", "table:main.ads.clicks_fits"),
    "output": setting("model", "/Volumes/main/ads/convprob/model"),
}

# COMMAND ----------

main(["fit", "--format=delta", "--overwrite", *(f"--{name}={value}" for name, value in flags.items() if value)])
