"""spark-submit to YARN."""

import json
import platform
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cluster.processes import LOOPBACK
from cluster.tools import OLD_NUMPY, OTHER_PYTHON
from support import PROJECT, assert_same_fit, fit_local, scores

from convprob_spark import ConversionModel, __version__
from convprob_spark.events.columns.raw import Columns


def test_the_printed_commands_fit_in_client_mode_and_score_in_cluster_mode(
    cluster, shell, printed, spark, upload, clicks, delta_clicks
):
    bare = [cluster.hadoop.folder / "python/bin/python3", "-I", "-c", "import numpy"]
    assert b"No module named" in subprocess.run(bare, capture_output=True).stderr
    upload(delta_clicks, "hdfs:///ads/clicks")
    expected = fit_local(clicks, Columns(("price",), ("campaign", "device")), min_count=50)

    output, _ = shell(printed("jobs/fit.py"))
    assert "Saved the model to s3a://ads/convprob/model" in output
    assert_same_fit(ConversionModel.load("s3a://ads/convprob/model").summary.to_dict(), expected, 1e-6)
    (row,) = spark.read.format("delta").load("s3a://ads/convprob/history").collect()
    assert (row.model, row.clicks) == ("s3a://ads/convprob/model", len(clicks))

    _, errors = shell(printed("--deploy-mode cluster"))
    day = clicks[pd.to_datetime(clicks.click, unit="s").dt.floor("D") == "2026-03-01"]
    found = spark.read.format("delta").load("s3a://ads/convprob/scores").toPandas()
    assert sorted(found.p_conversion) == pytest.approx(sorted(scores(expected, day).p_conversion), abs=1e-6)
    application = re.findall(r"application_\d+_\d+", errors)[-1]
    assert f"Scored {len(day)} of {len(day)} rows" in cluster.hadoop.container_output(application)


@pytest.fixture(scope="module")
def troubled(cluster, shell, upload, clicks, tmp_path_factory):
    """What on_yarn.py prints. Its executors have this Python, which spares YARN the unpacking of the archive."""
    log, older = tmp_path_factory.mktemp("log"), tmp_path_factory.mktemp("older")
    for part in range(2):
        clicks[part::2].to_parquet(log / f"{part}.parquet", index=False)
    upload(log, "s3a://ads/troubled")
    source = shutil.copytree(PROJECT / "convprob_spark", older / "convprob_spark") / "__init__.py"
    source.write_text(source.read_text().replace(f'"{__version__}"', '"0.0.9"'))
    mismatches = {"python": {"python": str(cluster.tools.other_python)}, "package": {"path": str(older)}}
    if cluster.tools.old_numpy.exists():
        mismatches["numpy"] = {"path": str(cluster.tools.old_numpy)}
        mismatches["binaries"] = {"path": str(shutil.copytree(cluster.tools.old_numpy, older / "other"))}
        for library in (older / "other").glob("numpy/core/*.so"):  # As if it were packed for another Python.
            library.rename(library.with_name(re.sub(r"cpython-\d+", "cpython-39", library.name)))
    given = {"log": "s3a://ads/troubled", "yarn": cluster.hadoop.service.process.pid, "mismatches": mismatches}
    submit = "spark-submit", "--master", "yarn", "--conf", f"spark.pyspark.python={sys.executable}"
    output, _ = shell(shlex.join([*submit, str(Path(__file__).with_name("on_yarn.py")), json.dumps(given)]))
    return json.loads(output.splitlines()[-1])


PYTHON = ".".join(platform.python_version_tuple()[:2])
MESSAGES = {
    "python": (f"The driver has Python {PYTHON}, and the executors have {OTHER_PYTHON}.", "spark.pyspark.python"),
    "package": (f"The driver has convprob-spark {__version__}, and the executors have 0.0.9.", "make pack"),
    "numpy": (f"The driver has NumPy {np.__version__}, and the executors have {OLD_NUMPY}.", "make pack"),
    "binaries": ("The executors' Python cannot import numpy", "make pack"),
}


@pytest.mark.parametrize("mismatch", MESSAGES)
def test_a_mismatch_is_found_by_the_first_job(troubled, mismatch):
    if mismatch not in troubled:
        pytest.skip("There is no NumPy 1 for this Python.")
    code, message, jobs = troubled[mismatch]
    cause, remedy = MESSAGES[mismatch]
    assert f"Error: {cause}" in message
    assert remedy in message
    assert (code, jobs) == (1, 1)


def test_an_executor_killed_in_mid_fit_is_replaced_and_the_answer_is_the_same(troubled, clicks):
    assert troubled["after"]
    assert troubled["killed"] not in troubled["after"]
    assert_same_fit(troubled["fit"], fit_local(clicks), 1e-6)


def test_hadoop_and_an_application_listen_only_on_loopback(troubled):
    assert {address for address, _ in troubled["listening"]} == {LOOPBACK}
