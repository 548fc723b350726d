import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import make_log


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """Runs a program as a user would: outside the checkout, with this environment's commands on the path."""
    base = {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK_", "SPARK_", "PYTHON"))}
    base |= {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{base['PATH']}", "SPARK_LOCAL_IP": "127.0.0.1"}
    elsewhere = tmp_path_factory.mktemp("cwd")

    def run(*command, exit_code=0, cwd=elsewhere, **env):
        env = base | {name: str(value) for name, value in env.items()}
        done = subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True, timeout=900)
        assert done.returncode == exit_code, done.stdout[-2000:] + done.stderr[-6000:]
        return done

    return run


@pytest.fixture(scope="session")
def log(tmp_path_factory):
    """A log, and its folder of Parquet files."""
    clicks, folder = make_log(3000), tmp_path_factory.mktemp("log")
    for part in range(3):
        clicks[part::3].to_parquet(folder / f"{part}.parquet", index=False)
    return clicks, folder
