"""Class data sharing for a JVM that the command starts. With Spark's classes ready parsed, it starts in half the time.

The first run only leaves a mark, so a container that runs once never pays for an archive. The second makes the archive
as it exits, and later runs use it. The JVM checks an archive against its jars, and passes over one that does not fit.
"""

import hashlib
import logging
import os
import re
import shutil
import subprocess
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyspark
from pyspark.find_spark_home import _find_spark_home

log = logging.getLogger(__name__)

_OPTION_VARIABLES = ("JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS", "SPARK_SUBMIT_OPTS")
_HARMLESS = re.compile(r"-D(?!java\.system\.class\.loader)\S+|-X(ss|ms|mn)\w+|-XX:\+Use(Parallel|Serial|G1)GC")
"""With some other options, such as an agent, the JVM refuses to start if it is to make an archive."""
_KEPT_SECONDS = 30 * 86_400


@dataclass(frozen=True)
class ClassArchive:
    path: Path
    draft: Path | None = None
    """Set if this run is to make the archive."""

    @property
    def java_option(self) -> str:
        if self.draft is None:
            return f'"-XX:SharedArchiveFile={self.path}"'
        return f'"-XX:ArchiveClassesAtExit={self.draft}"'

    def finish(self) -> None:
        """End the JVM, which then writes the draft. If it cannot, an empty archive tells later runs not to try."""
        gateway = pyspark.SparkContext._gateway
        if self.draft is None or gateway is None:
            return
        log.info("Saving Java's classes to %s, so that Spark starts faster", self.path)
        with suppress(OSError, subprocess.TimeoutExpired, KeyboardInterrupt):
            gateway.shutdown()
            gateway.proc.stdin.close()
            if gateway.proc.wait(120) == 0 and self.draft.exists():
                self.draft.replace(self.path)
            elif not self.path.exists():
                self.path.touch()


def class_archive(site: dict[str, str], delta: bool) -> ClassArchive | None:
    """The archive for this Java and this Spark to use or to make, if any. ``site`` has the user's settings."""
    given = [site.get("spark.driver.extraJavaOptions", ""), *(os.environ.get(name, "") for name in _OPTION_VARIABLES)]
    options = " ".join(given).split()
    is_taken = "spark.driver.defaultJavaOptions" in site or pyspark.SparkContext._gateway is not None
    if is_taken or not all(map(_HARMLESS.fullmatch, options)):
        return None
    try:
        java, spark = _java_home(), Path(_find_spark_home())
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "convprob").absolute()
        # The JVM makes no archive with a folder of settings on its class path.
        has_settings = any(map(os.environ.get, ("SPARK_CONF_DIR", "HADOOP_CONF_DIR"))) or any(spark.glob("conf/*"))
        if java is None or has_settings or re.search(r'[:"\\]', str(folder)):
            return None
        files = [java / "lib/server/classes.jsa", *sorted(spark.glob("jars/*.jar"))]
        stamps = [(str(file), file.stat().st_mtime_ns) for file in files]
        name = hashlib.sha256(repr((stamps, options, delta)).encode()).hexdigest()[:16]
        return _next_step(folder / f"classes-{name}.jsa")
    except (OSError, RuntimeError):  # There is no home, or it is read-only.
        return None


def _java_home() -> Path | None:
    """Return None unless it is Java 17 or newer, with the archives of its own classes that ours builds on."""
    home = Path(os.environ.get("JAVA_HOME") or Path(shutil.which("java") or "").resolve().parent.parent)
    is_recent = re.search(r'JAVA_VERSION="(1[7-9]|[2-9][0-9])', (home / "release").read_text(errors="replace"))
    has_base = all((home / "lib/server" / name).exists() for name in ("classes.jsa", "classes_nocoops.jsa"))
    return home if is_recent and has_base else None


def _next_step(path: Path) -> ClassArchive | None:
    if path.exists():
        return ClassArchive(path) if path.stat().st_size else None
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    mark = path.with_suffix(".wanted")
    if not mark.exists():
        mark.touch()
        return None
    mark.unlink()
    for file in path.parent.glob("classes-*"):  # A killed run's draft, or the archive of an earlier Spark.
        if time.time() - file.stat().st_mtime > (3600 if file.suffix == ".draft" else _KEPT_SECONDS):
            file.unlink()
    return ClassArchive(path, path.with_suffix(f".{uuid.uuid4().hex[:8]}.draft"))
