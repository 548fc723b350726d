"""Kernels in a zip, as spark-submit's --py-files sends them."""

import importlib
import sys
import zipfile

import pytest

SOURCE = """
from convprob_spark.kernels import compiled

@compiled
def twice(x):
    return 2 * x
"""


@pytest.fixture
def from_zip(tmp_path, monkeypatch):
    """Imports the kernel, with no usable home folder."""
    with zipfile.ZipFile(tmp_path / "code.zip", "w") as archive:
        archive.writestr("zipped_kernel.py", SOURCE)
    (tmp_path / "file").touch()
    monkeypatch.syspath_prepend(tmp_path / "code.zip")
    monkeypatch.setenv("HOME", str(tmp_path / "file/home"))
    for name in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    yield lambda: importlib.import_module("zipped_kernel").twice
    sys.modules.pop("zipped_kernel", None)


def test_a_kernel_runs_without_a_folder_for_the_cache(from_zip):
    assert from_zip()(21) == 42


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere, numba keeps such a cache only in the home folder.")
def test_a_kernel_is_cached_in_numba_cache_dir(from_zip, tmp_path, monkeypatch):
    pytest.importorskip("numba", "0.61", reason="Older releases cache nothing that is in a zip.")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    assert from_zip()(21) == 42
    assert list((tmp_path / "cache").rglob("*twice*.nbc"))
