"""Times whole processes on seeded logs, and prints the tables of docs/performance.md."""

import argparse
import compileall
import os
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

import psutil

import convprob_spark
from benchmarks.logs import Bench
from benchmarks.sections import SECTIONS, USUAL


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=USUAL, help="the sections to run")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every log's rows; 0.1 is a quick look")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each job, of which the median counts")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="keeps the logs for the next run; by default they are removed")
    flags = parser.parse_args()
    if flags.scale <= 0 or flags.repeats < 1:
        parser.error("--scale must be above 0, and --repeats at least 1")

    packages = "pyspark", "numba", *(["glum"] if "glum" in flags.only else [])
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    memory = psutil.virtual_memory().total / 2**30
    print(f"{os.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}, {versions}", flush=True)
    with tempfile.TemporaryDirectory(prefix="convprob-bench-") as scratch:
        bench = Bench((flags.folder or Path(scratch)).resolve(), flags.scale, flags.repeats, flags.seed)
        bench.folder.mkdir(parents=True, exist_ok=True)
        # As after an install and a first run, the modules and the kernels are compiled.
        compileall.compile_dir(Path(convprob_spark.__file__).parent, quiet=1)
        bench.fit(bench.log(0.1 / flags.scale), "first", engine="local")
        for name in flags.only:
            print(f"\n## {name}\n", flush=True)
            for line in SECTIONS[name](bench):
                print(line, flush=True)


if __name__ == "__main__":
    main()
