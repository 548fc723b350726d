# Databricks notebook source
# MAGIC %md
# MAGIC # What would the correction have done on our own past?
# MAGIC Replays the log, and grades each estimator on the conversions that came. The log must be longer than the window.
# MAGIC `report` is a folder that this notebook can open, such as one in a Volume.

# COMMAND ----------

import os
from pathlib import Path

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
    "steps": setting("steps", "17"),
    "splits": setting("splits", "10"),
    "train-share": setting("train_share", "0.1"),
    "output": setting("report", "/Volumes/main/ads/convprob/backtest"),
}

# COMMAND ----------

main(["backtest", "--overwrite", *(f"--{name}={value}" for name, value in flags.items() if value)])

# COMMAND ----------

if "displayHTML" in globals():
    globals()["displayHTML"](Path(flags["output"], "report.html").read_text(encoding="utf-8"))
