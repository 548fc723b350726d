"""Run in the project's environment, for the DAG's test: makes its log, and reads back its Delta tables."""

import json
import sys
from pathlib import Path

import pandas as pd
import pyspark

sys.path.insert(0, str(Path(__file__).parent.parent))
from support import START, make_log

from convprob_spark.backends.spark.startup.delta_jars import delta_settings


def current_rows(table):
    """By replaying Delta's log, which needs no Spark and none of our code."""
    files = set()
    for commit in sorted(Path(table, "_delta_log").glob("0*.json")):
        actions = list(map(json.loads, commit.read_text().splitlines()))
        files -= {action["remove"]["path"] for action in actions if "remove" in action}
        files |= {action["add"]["path"] for action in actions if "add" in action}
    return pd.concat(pd.read_parquet(Path(table, file)) for file in files)


def make(path, first):
    log = make_log(4000)
    log[["click", "sale"]] += int(first) - START
    log.assign(id=log.index).to_parquet(path)
    return {"clicks": log.click.tolist(), "settings": delta_settings(pyspark.__version__, None)}


def read(scores, history, nowcasts):
    as_ofs = pd.to_datetime(current_rows(history).as_of, utc=True)
    return {
        "ids": sorted(current_rows(scores).id.tolist()),
        "as_ofs": sorted(moment.isoformat() for moment in as_ofs),
        "nowcast_clicks": [int(pd.read_parquet(folder).clicks.sum()) for folder in Path(nowcasts).iterdir()],
    }


if __name__ == "__main__":
    print(json.dumps({"make": make, "read": read}[sys.argv[1]](*sys.argv[2:])))
