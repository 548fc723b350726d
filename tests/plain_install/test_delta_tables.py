"""A plain install, with the newest release of everything, meets a Delta table. Run by ``make test-newest``."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
from deltalake import write_deltalake
from support import FLAGS, assert_same_fit, fit_local, make_log

from convprob_spark.backends.spark.startup.delta_jars import coordinate

BIN = Path(sys.executable).parent
LOG = make_log(1500)


def fit(folder, *flags):
    write_deltalake(folder / "clicks", pa.table(LOG))
    command = [BIN / "convprob", "fit", "--input", folder / "clicks", *FLAGS, "--output", folder / "model", "--json"]
    return subprocess.run([*command, *flags], capture_output=True, text=True, timeout=600)


def test_on_one_machine_it_works(tmp_path):
    assert_same_fit(json.loads(fit(tmp_path).stdout), fit_local(LOG))


def test_on_spark_it_works_or_names_the_command_that_mends_it(tmp_path):
    done = fit(tmp_path, "--engine", "spark")
    if done.returncode == 0:
        assert_same_fit(json.loads(done.stdout), fit_local(LOG))
        return
    (remedy,) = re.findall(r"Run (pip install [\w-]+)", done.stderr)
    command = [sys.executable, "-m", *shlex.split(remedy), "--dry-run", "--quiet", "--report", "-"]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    versions = {each["metadata"]["name"].replace("_", "-"): each["metadata"]["version"] for each in report["install"]}
    assert coordinate(versions["pyspark"]).endswith(versions["delta-spark"])
