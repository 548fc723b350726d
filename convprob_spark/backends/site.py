"""The user's own Spark settings, and the machine's memory. A session that convprob starts respects both."""

import math
import os
import re
import shlex
from itertools import pairwise
from pathlib import Path

import psutil

PLATFORM_SIGNS = {
    "PYSPARK_GATEWAY_PORT": "this runs under spark-submit",
    "DATABRICKS_RUNTIME_VERSION": "this runs on Databricks",
}
"""Environment variables that show that a platform provides the session, each with its meaning."""

_FLAGS = {
    "--master": "spark.master",
    "--driver-memory": "spark.driver.memory",
    "--driver-java-options": "spark.driver.extraJavaOptions",
    "--jars": "spark.jars",
    "--packages": "spark.jars.packages",
}
_LISTS = ("spark.jars", "spark.jars.packages", "spark.sql.extensions")


def on_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def site_settings() -> dict[str, str]:
    """Read the user's Spark settings from spark-defaults.conf, and then from the environment."""
    folder = os.environ.get("SPARK_CONF_DIR") or os.path.join(os.environ.get("SPARK_HOME", os.devnull), "conf")
    defaults = Path(folder, "spark-defaults.conf")
    text = defaults.read_text(encoding="utf-8", errors="replace") if os.path.isfile(defaults) else ""
    site = dict(re.findall(r"^[ \t]*(spark\.[^\s=:]+)[ \t=:]*(.*?)[ \t]*$", text, re.MULTILINE))
    if "SPARK_DRIVER_MEMORY" in os.environ:
        site.setdefault("spark.driver.memory", os.environ["SPARK_DRIVER_MEMORY"])
    for flag, value in pairwise(shlex.split(os.environ.get("PYSPARK_SUBMIT_ARGS", ""))):
        if flag in ("--conf", "-c"):
            key, _, setting = value.partition("=")
            site[key] = setting
        elif flag in _FLAGS:
            site[_FLAGS[flag]] = value
    return site


def merge_settings(site: dict[str, str], ours: dict[str, str]) -> dict[str, str]:
    """Return our settings, without any that the user has set. In a list, the user's entries come before ours."""
    joined = {key: f"{site[key]},{ours[key]}" for key in _LISTS if key in ours and site.get(key)}
    return {key: value for key, value in ours.items() if key not in site} | joined


def available_memory() -> int:
    """Return the bytes of memory that this process could still take."""
    return int(min(psutil.virtual_memory().available, _container_limit() - psutil.Process().memory_info().rss))


def _container_limit() -> float:
    for limit in (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit():
            return int(text)
    return math.inf


def local_heap() -> str:
    """The JVM's heap for a local run: a third of the memory. The Python workers and the disk cache need the rest."""
    total = int(min(psutil.virtual_memory().total, _container_limit()))
    return f"{min(max(total // 3, 1 << 30), 31 << 30) >> 20}m"
