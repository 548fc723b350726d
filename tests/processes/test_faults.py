"""Real kills: of an executor in mid-fit, and of a whole run while it writes."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from support import PROJECT, assert_same_fit, fit_local

pytestmark = pytest.mark.slow


def test_a_lost_executor_changes_nothing_unless_the_source_is_not_deterministic(run, log):
    done = run("python", Path(__file__).with_name("losing_executors.py"), log[1], PYSPARK_PYTHON=sys.executable)
    steady, unsteady = json.loads(done.stdout.splitlines()[-1])
    assert_same_fit(steady, fit_local(log[0]))
    assert "The log changed during the fit" in unsteady
    assert done.stderr.count("Lost executor") >= 2


@pytest.mark.parametrize("name", ["local", "spark"])
def test_a_run_killed_while_it_writes_leaves_the_old_output(run, log, tmp_path, name):
    pd.concat([log[0]] * 50).to_parquet(tmp_path / "log.parquet")  # Enough that the write takes a while.
    output = tmp_path / "out/scores.csv"
    output.parent.mkdir()
    output.write_text("the old scores")
    command = [Path(sys.executable).with_name("convprob"), "score", "--input", "log.parquet", "--output", output]
    command += ["--model", PROJECT / "tests/model/format-1/weibull", "--overwrite", "--engine", name]

    with subprocess.Popen(command, cwd=tmp_path, start_new_session=True) as writer:
        while not any(name.startswith("part-") for _, _, names in os.walk(output.parent) for name in names):
            assert writer.poll() is None
            time.sleep(0.002)
        os.killpg(writer.pid, signal.SIGKILL)
    assert output.read_text() == "the old scores"
    assert len(os.listdir(output.parent)) == 2

    run(*command, cwd=tmp_path)
    assert len(pd.read_csv(output).p_conversion.dropna()) == 50 * len(log[0])
    assert os.listdir(output.parent) == ["scores.csv"]
