"""What the user has set for all Spark jobs, and what the machine has. A session of ours fits around both."""

import os
import re
import shlex
from itertools import pairwise
from pathlib import Path

_FLAGS = {
    "--master": "spark.master",
    "--driver-memory": "spark.driver.memory",
    "--driver-java-options": "spark.driver.extraJavaOptions",
    "--jars": "spark.jars",
    "--packages": "spark.jars.packages",
}
_LISTS = ("spark.jars", "spark.jars.packages", "spark.sql.extensions")


def site_settings() -> dict[str, str]:
    """From spark-defaults.conf, and then from the environment."""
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


def beside(site: dict[str, str], ours: dict[str, str]) -> dict[str, str]:
    """Those of our settings that the user has left open. Where a setting is a list, it keeps their entries."""
    joined = {key: f"{site[key]},{ours[key]}" for key in _LISTS if key in ours and site.get(key)}
    return {key: value for key, value in ours.items() if key not in site} | joined


def local_heap() -> str:
    """A third of the machine, or of the container. The Python workers and the disk cache need the rest."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 << 30]
    for limit in (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit():
            sizes.append(int(text))
    return f"{min(max(min(sizes) // 3, 1 << 30), 31 << 30) >> 20}m"
