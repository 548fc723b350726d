"""The archive, for a driver that is not the Python that packs it."""

import os
import subprocess
import sys
import tarfile

import pytest
from cluster.tools import OLD_NUMPY, OTHER_PYTHON
from support import PROJECT


def pack(*flags, **env):
    command = [sys.executable, PROJECT / "jobs/pack.py", *flags]
    return subprocess.run(command, env=os.environ | env, capture_output=True, text=True)


def test_the_archive_has_the_drivers_numpy_for_the_drivers_python(cluster, tmp_path):
    tools = cluster.tools
    if not tools.old_numpy.exists():
        pytest.skip("There is no NumPy 1 for this Python.")
    driver = {"PYSPARK_DRIVER_PYTHON": str(tools.other_python), "PYTHONPATH": str(tools.old_numpy)}
    done = pack("--output", tmp_path, "--", "--no-deps", **driver)
    assert done.returncode == 0, done.stderr
    with tarfile.open(tmp_path / "convprob-env.tar.gz") as archive:
        names = archive.getnames()
    assert f"numpy-{OLD_NUMPY}.dist-info" in names
    assert any(f".cpython-{OTHER_PYTHON.replace('.', '')}-" in name for name in names)


def test_a_driver_that_is_not_there_is_refused(tmp_path):
    done = pack("--output", tmp_path, "--driver", tmp_path / "python")
    assert done.returncode == 1
    assert "as the driver's Python. Name one" in done.stderr
