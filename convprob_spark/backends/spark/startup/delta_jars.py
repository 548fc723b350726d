"""Delta for a session that the command starts itself. A run that touches no Delta table needs no jars."""

import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from convprob_spark.errors import InputError, quote
from convprob_spark.settings import JARS_VARIABLE

_ARTIFACTS = {
    "3.5": ("delta-spark_2.12", "3.3.3"),
    "4.0": ("delta-spark_4.0_2.13", "4.4.1"),
    "4.1": ("delta-spark_4.1_2.13", "4.4.1"),
    "4.2": ("delta-spark_4.2_2.13", "4.4.1"),
}
_SETTINGS = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}


def coordinate(spark_version: str) -> str:
    release = ".".join(spark_version.split(".")[:2])
    if release in _ARTIFACTS:
        return "io.delta:{}:{}".format(*_ARTIFACTS[release])
    with suppress(PackageNotFoundError):
        # A Delta that is newer than the table above may have a build for this Spark.
        if _numbers(installed := version("delta-spark")) > max(_numbers(known) for _, known in _ARTIFACTS.values()):
            return f"io.delta:delta-spark_{release}_2.13:{installed}"
    raise InputError(
        f"No Delta release is known for Spark {release}. Run pip install delta-spark, which also installs a "
        "pyspark that it works with, or name a folder of Delta's jars with --delta-jars."
    )


def _numbers(release: str) -> list[int]:
    return list(map(int, re.findall(r"\d+", release)[:3]))


def delta_settings(spark_version: str, folder: str | None) -> dict[str, str]:
    if not folder:
        ivy = Path(__file__).with_name("ivysettings.xml").as_uri()
        return _SETTINGS | {"spark.jars.packages": coordinate(spark_version), "spark.jars.ivySettings": ivy}
    jars = sorted(Path(folder).resolve().glob("*.jar"))
    if not any("delta-spark" in jar.name for jar in jars):
        raise InputError(
            f"--delta-jars: {quote(folder, 300)} has no delta-spark jar. Name a folder that has Delta's jars."
        )
    return _SETTINGS | {"spark.jars": ",".join(jar.as_uri() for jar in jars)}


def unresolved(package: str) -> InputError:
    return InputError(
        f"Spark could not fetch Delta ({package}) from Maven Central. Put its jars in a folder, for example with "
        f"mvn dependency:copy-dependencies, and name that with --delta-jars or {JARS_VARIABLE}."
    )
