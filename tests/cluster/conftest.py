import os
import re
import shutil
import subprocess
import sys

import pandas as pd
import pyarrow as pa
import pytest
from cluster.drivers import start_session
from cluster.processes import PATIENCE, kill_family
from cluster.services import running_cluster
from cluster.tools import ServiceError
from deltalake import write_deltalake
from support import PROJECT, START, make_log

from convprob_spark.backends.spark.files.locations import locate


@pytest.fixture(scope="session")
def printed():
    """Gives the one block of commands in docs/deploy.md that has some words in it."""
    blocks = re.findall(r"```sh\n(.*?)```", (PROJECT / "docs/deploy.md").read_text(), re.DOTALL)

    def find(words):
        (block,) = (block for block in blocks if words in block)
        return block

    return find


@pytest.fixture(scope="session")
def packing(tmp_path_factory, printed):
    """A copy of the project, and the process that packs it while the services start."""
    folder = tmp_path_factory.mktemp("project")
    for name in ("Makefile", "README.md", "pyproject.toml", "conf", "jobs", "convprob_spark"):
        (shutil.copytree if (PROJECT / name).is_dir() else shutil.copy)(PROJECT / name, folder / name)
    env = {name: value for name, value in os.environ.items() if not name.startswith(("MAKE", "MFLAGS", "ARGS"))}
    with (folder / "pack.log").open("w") as log:
        command = ["bash", "-c", printed("make pack\n")]
        process = subprocess.Popen(command, cwd=folder, env=env | {"VENV": sys.prefix}, stdout=log, stderr=log)
    yield folder, process
    if process.poll() is None:
        kill_family(process.pid)


@pytest.fixture(scope="session")
def cluster(request, tmp_path_factory):
    if any("packing" in item.fixturenames for item in request.session.items):
        request.getfixturevalue("packing")
    try:
        with running_cluster(tmp_path_factory.mktemp("cluster")) as running:
            yield running
    except ServiceError as error:
        pytest.exit(str(error), returncode=2)


@pytest.fixture(scope="session")
def shell(cluster, packing, printed):
    """Runs commands in the packed project, on a machine from which the cluster's users submit jobs."""
    folder, process = packing
    assert process.wait(2 * PATIENCE) == 0, (folder / "pack.log").read_text()

    def run(commands):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(["bash", "-ec", commands], cwd=folder, env=cluster.environment, **pipes) as job:
            try:
                output, errors = job.communicate(timeout=2 * PATIENCE)
            finally:
                if job.poll() is None:
                    kill_family(job.pid)
        assert job.returncode == 0, output[-3000:] + errors[-6000:]
        return output, errors

    run(printed("> job.conf"))
    return run


@pytest.fixture(scope="session")
def spark(cluster):
    """This process becomes one of the cluster's clients."""
    with pytest.MonkeyPatch.context() as patch:
        for name in set(os.environ) - set(cluster.environment) - {"PYTEST_CURRENT_TEST"}:
            patch.delenv(name)
        for name, value in cluster.environment.items():
            patch.setenv(name, value)
        session = start_session(cluster.tools.ivy / "jars")
        yield session
        session.stop()


@pytest.fixture(scope="session")
def upload(spark):
    def copy(folder, path):
        target = locate(spark, path)
        for file in sorted(file for file in folder.rglob("*") if file.is_file()):
            (target / str(file.relative_to(folder))).write(file.read_bytes())

    return copy


@pytest.fixture(scope="session")
def files(spark):
    """Gives the content of each file below a folder, by its relative path. SeaweedFS's folders may be stale."""

    def read(path):
        folder, found = locate(spark, path), {}
        listing = folder._system.listFiles(folder._path, True)
        while listing.hasNext():
            name = listing.next().getPath().toString().removeprefix(f"{folder}/")
            found[name] = (folder / name).read()
        return found

    return read


@pytest.fixture(scope="session")
def clicks():
    """A log of ``make_log`` around 1 March 2026."""
    log, shift = make_log(1500), int(pd.Timestamp("2026-02-01").timestamp()) - START
    return log.assign(click=log.click + shift, sale=log.sale + shift)


@pytest.fixture(scope="session")
def delta_clicks(clicks, tmp_path_factory):
    """A local Delta table with the columns of conf/delta.toml. Version 12 has all the clicks, and is the last."""
    folder = tmp_path_factory.mktemp("clicks")
    rows = pa.Table.from_pandas(clicks.rename(columns={"click": "clicked_at", "sale": "converted_at"}))
    for part in [*[rows.slice(0, 1)] * 12, rows]:
        write_deltalake(folder, part, mode="overwrite")
    return folder
