"""The wall time and peak memory of a whole process, with its children."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass

import psutil

_SAMPLE_SECONDS = 0.25


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_bytes: int
    """The largest total of resident memory over the driver, the JVM and the Python workers."""
    own_peak_bytes: int
    """That of the first process alone, which is the Python driver."""
    stdout: str
    stderr: str


def run_module(module: str, *arguments: object, env: dict[str, str] | None = None) -> Run:
    command = [sys.executable, "-m", module, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        started, peak, own_peak, family = time.perf_counter(), 0, 0, set()
        process = psutil.Popen(command, stdout=stdout, stderr=stderr, env=os.environ | (env or {}))
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                members = [process, *process.children(recursive=True)]
                family.update(members[1:])
                sizes = [member.memory_info().rss for member in members]
                peak, own_peak = max(peak, sum(sizes)), max(own_peak, sizes[0])
            with contextlib.suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                process.wait(_SAMPLE_SECONDS)
        seconds = time.perf_counter() - started
        psutil.wait_procs(list(family), timeout=5)  # So that a JVM on its way out does not slow the next run.
        stdout.seek(0)
        stderr.seek(0)
        run = Run(seconds, peak, own_peak, stdout.read(), stderr.read())
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} exited with {process.returncode}:\n{run.stderr[-4000:]}")
    return run
