"""The programs and jars of the cluster tests, fetched once into the Python environment's folder."""

import hashlib
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pyspark

from convprob_spark.backends.spark.startup import delta_jars

POM = Path(__file__).with_name("pom.xml")
SPARK_HOME = Path(pyspark.__file__).parent
IVY_SETTINGS = Path(delta_jars.__file__).with_name("ivysettings.xml")
OTHER_PYTHON = "3.11" if sys.version_info[:2] == (3, 12) else "3.12"
OLD_NUMPY = "1.26.4"

_REMEDIES = {
    "javac": "Install a JDK, version 17 or newer (apt install openjdk-17-jdk-headless), or set JAVA_HOME.",
    "mvn": "Install Maven (apt install maven, brew install maven).",
    "micromamba": "Install it, and put it on the path. It fetches the S3 server from conda-forge.",
}


class ServiceError(RuntimeError):
    """A tool is missing, or a service did not start."""


@dataclass(frozen=True)
class Tools:
    folder: Path

    @property
    def weed(self) -> Path:
        return self.folder / "conda/bin/weed"

    @property
    def other_python(self) -> Path:
        """A Python of another version than this one."""
        return self.folder / "conda/bin/python"

    @property
    def old_numpy(self) -> Path:
        """A folder with NumPy 1, if there is one for this Python."""
        return self.folder / "numpy"

    @property
    def ivy(self) -> Path:
        """Where Spark keeps Delta's jars."""
        return self.folder / "ivy"

    def class_path(self, kind: str) -> str:
        return f"{self.folder}/jars/{kind}/*"


def program(name: str) -> str:
    home = os.environ.get("JAVA_HOME") if name.startswith("java") else None
    if (found := shutil.which(name, path=os.path.join(home, "bin") if home else None)) is None:
        raise ServiceError(f"{name} was not found. {_REMEDIES.get(name, _REMEDIES['javac'])}")
    return found


def fetch_tools() -> Tools:
    program("javac")
    tools = Tools(Path(sys.prefix, "cluster-tools"))
    commands = _downloads(tools)
    stamp, wanted = tools.folder / "fetched", hashlib.sha256(repr((commands, POM.read_text())).encode()).hexdigest()
    if not stamp.exists() or stamp.read_text() != wanted:
        shutil.rmtree(tools.folder, ignore_errors=True)
        tools.folder.mkdir()
        (tools.folder / "empty.py").touch()
        with ThreadPoolExecutor(len(commands)) as pool:
            list(pool.map(_download, commands))
        stamp.write_text(wanted)
    return tools


def _downloads(tools: Tools) -> list[list[str]]:
    hadoop = next(SPARK_HOME.glob("jars/hadoop-client-api-*.jar")).stem.rpartition("-")[2]
    maven = [program("mvn"), "--batch-mode", "--quiet", "--file", POM, "validate"]
    conda = [program("micromamba"), "create", "--yes", "--quiet", "--prefix", tools.folder / "conda"]
    submit = [SPARK_HOME / "bin/spark-submit", "--packages", delta_jars.coordinate(pyspark.__version__)]
    submit += ["--conf", f"spark.jars.ivy={tools.ivy}", "--conf", f"spark.jars.ivySettings={IVY_SETTINGS}"]
    commands = [
        [*maven, f"-Dhadoop.version={hadoop}", f"-Djars={tools.folder}/jars"],
        [*conda, "--override-channels", "--channel", "conda-forge", "seaweedfs=4.18", f"python={OTHER_PYTHON}"],
        [*submit, "--conf", f"spark.pyspark.python={sys.executable}", tools.folder / "empty.py"],
    ]
    if sys.version_info < (3, 13):
        commands.append([sys.executable, "-m", "pip", "install", "--target", tools.old_numpy, f"numpy=={OLD_NUMPY}"])
    return [list(map(str, command)) for command in commands]


def _download(command: list[str]) -> None:
    env = os.environ | {"SPARK_HOME": str(SPARK_HOME), "SPARK_LOCAL_IP": "127.0.0.1"}
    done = subprocess.run(command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=1200)
    if done.returncode:
        raise ServiceError(f"This download failed: {' '.join(command)}\n{done.stdout[-3000:]}")
