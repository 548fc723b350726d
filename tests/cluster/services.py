"""YARN, HDFS and S3 on loopback, with the settings that a cluster's administrator would give Spark's users.

    with running_cluster(folder) as cluster:
        subprocess.run(["spark-submit", "--master", "yarn", ...], env=cluster.environment)

For tests in another Python environment, ``python -m cluster.services FOLDER``, run in ``tests/``, prints the
variables to set as a line of JSON, and serves until its standard input ends.
"""

import json
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from cluster.hadoop import Hadoop, write_settings
from cluster.processes import LOOPBACK
from cluster.s3 import S3Server
from cluster.tools import IVY_SETTINGS, SPARK_HOME, ServiceError, Tools, fetch_tools
from jvm import SHORT_RUN

_JAVA_OPTIONS = SHORT_RUN.replace("-Xms1g", "-Xms400m")
"""YARN gives an application master 512 MB."""
_NOT_INHERITED = ("PYSPARK_", "SPARK_", "PYTHON", "AWS_", "HADOOP_", "YARN_")


@dataclass(frozen=True)
class Cluster:
    tools: Tools
    hadoop: Hadoop
    s3: S3Server
    environment: dict[str, str]
    """The whole environment of a process that uses the cluster."""


@contextmanager
def running_cluster(folder: Path) -> Iterator[Cluster]:
    tools, settings = fetch_tools(), folder / "settings"
    with ExitStack() as stack:
        s3 = stack.enter_context(closing(S3Server(tools.weed, folder / "s3")))
        everywhere = s3.environment | {"SPARK_LOCAL_IP": LOOPBACK, "OPENBLAS_NUM_THREADS": "1"}
        hadoop = stack.enter_context(closing(Hadoop(tools, folder / "hadoop", _JAVA_OPTIONS, everywhere)))
        s3.start()
        for name in ("core-site.xml", "yarn-site.xml"):
            write_settings(settings / name, hadoop.client_settings() | s3.hadoop_settings)
        lines = (f"{name} {value}\n" for name, value in _spark_defaults(tools, folder).items())
        (settings / "spark-defaults.conf").write_text("".join(lines))
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(_NOT_INHERITED)}
        own = {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "SPARK_HOME": str(SPARK_HOME),
            "SPARK_CONF_DIR": str(settings),
            "HADOOP_CONF_DIR": str(settings),
            "SPARK_SUBMIT_OPTS": _JAVA_OPTIONS,
        }
        yield Cluster(tools, hadoop, s3, inherited | everywhere | own)


def _spark_defaults(tools: Tools, folder: Path) -> dict[str, object]:
    return {
        # As on EMR, only these defaults put the S3 client on the class path.
        "spark.driver.extraClassPath": tools.class_path("s3"),
        "spark.executor.extraClassPath": tools.class_path("s3"),
        "spark.yarn.jars": f"local:{SPARK_HOME}/jars/*",
        "spark.jars.ivy": tools.ivy,
        "spark.jars.ivySettings": IVY_SETTINGS,
        "spark.sql.warehouse.dir": (folder / "warehouse").as_uri(),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        # The rest suits tiny data on a small, busy machine.
        **{f"spark.{part}.defaultJavaOptions": _JAVA_OPTIONS for part in ("driver", "executor")},
        "spark.yarn.am.extraJavaOptions": _JAVA_OPTIONS,
        "spark.yarn.stagingDir": (folder / "staging").as_uri(),
        "spark.executor.instances": 1,
        "spark.sql.shuffle.partitions": 2,
        "spark.databricks.delta.snapshotPartitions": 1,
        "spark.locality.wait": 0,
        "spark.yarn.maxAppAttempts": 1,
        "spark.yarn.am.waitTime": "600s",
        "spark.network.timeout": "600s",
        "spark.python.authenticate.socketTimeout": "300s",
    }


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        with running_cluster(Path(sys.argv[1]).resolve()) as cluster:
            own = {name: value for name, value in cluster.environment.items() if os.environ.get(name) != value}
            print(json.dumps(own), flush=True)
            sys.stdin.read()
    except ServiceError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
