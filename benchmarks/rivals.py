"""The comparisons with glum and MLlib. Each yields the lines of Markdown tables, and any remarks."""

import json
import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

import pandas as pd
import pyarrow.dataset as ds

from benchmarks.agreement import SAME, gap, ours, probabilities, probe
from benchmarks.delta import WHERE, delta_table
from benchmarks.logs import AS_OF, Bench, Fit
from benchmarks.measure import Run, run_module
from benchmarks.tables import cost, header, in_turns, ratio, row

RIVAL_SAME = 2e-3
"""The rivals stop at their own default tolerances, and have no ridge."""
RIVAL_JAVA = "--driver-java-options", "-XX:+UseParallelGC"
"""Our own JVM options put off compiling, which would hold back work that is done in the JVM."""
_RIVAL_JVM = {"PYSPARK_SUBMIT_ARGS": " ".join([*RIVAL_JAVA, "pyspark-shell"])}
_NAIVE = "--estimator", "naive"

Runs = dict[str, list[Run]]


def _mllib(bench: Bench, log: Path, *where: str) -> Run:
    model = bench.folder / f"mllib-{log.name}"
    shutil.rmtree(model, ignore_errors=True)
    return run_module(
        "benchmarks.rival_mllib", "fit", log, model, AS_OF, *(f"--where={each}" for each in where), env=_RIVAL_JVM
    )


def naive_p(clicks: pd.DataFrame, run: Run) -> pd.Series:
    return (
        ours(clicks, run, "naive_estimate") if isinstance(run, Fit) else probabilities(clicks, json.loads(run.stdout))
    )


def _times(bench: Bench, runs: Runs) -> Iterator[str]:
    """Each fit's naive probabilities are checked against those of the first."""
    clicks = probe(bench.log(8))
    expected = naive_p(clicks, next(iter(runs.values()))[-1])
    yield header(f"{bench.rows(8):,} rows", "seconds", "peak GiB", "passes", "gap in naive p")
    for name, done in runs.items():
        last, most = done[-1], SAME if isinstance(done[-1], Fit) else RIVAL_SAME
        difference = "" if "floor" in name else gap(naive_p(clicks, last), expected, most, name)
        yield row(name, *cost(done), last.passes if isinstance(last, Fit) else "", difference)
    yield ""
    for name, done in runs.items():
        if phases := [run.phases() for run in done if isinstance(run, Fit)]:
            yield f"{name}: " + ", ".join(f"{key} {median(each[key] for each in phases):.1f} s" for key in phases[0])
    yield ""


def _ratios(runs: Runs, *pairs: tuple[str, str]) -> Iterator[str]:
    yield header("time of", "over that of", "ratio")
    for over, under in pairs:
        yield row(over, under, ratio(runs[over], runs[under]))


def start(bench: Bench) -> Iterator[str]:
    """Small first runs, after which our JVM and MLlib's each have their archives of classes."""
    log = bench.log(0.1 / bench.scale)
    table = delta_table(log)
    for _ in range(2):
        bench.fit(log, "start")
        bench.fit(table, "start", "--where", WHERE)
        _mllib(bench, log)
        _mllib(bench, table, WHERE)
    yield "The JVMs are ready."


def parquet(bench: Bench) -> Iterator[str]:
    log = bench.log(8)
    jobs = {
        "local": lambda: bench.fit(log, "local", engine="local"),
        "local, naive": lambda: bench.fit(log, "local-naive", *_NAIVE, engine="local"),
        "local floor": lambda: run_module("benchmarks.floor", "local", log),
        "Spark": lambda: bench.fit(log, "spark"),
        "Spark, naive": lambda: bench.fit(log, "spark-naive", *_NAIVE),
        "Spark floor": lambda: run_module("benchmarks.floor", "spark", log),
        "MLlib": lambda: _mllib(bench, log),
    }
    runs = in_turns(jobs, bench.repeats)
    yield from _times(bench, runs)
    against = ("MLlib", "local"), ("MLlib", "Spark")
    yield from _ratios(runs, *against, ("local", "local, naive"), ("Spark", "Spark, naive"))


def glum(bench: Bench) -> Iterator[str]:
    for log in (bench.log(8), bench.log(8, ending=".csv")):
        jobs = {
            f"local, {log.suffix or 'Parquet'}": partial(bench.fit, log, "local", engine="local"),
            "glum": partial(run_module, "benchmarks.rival_glum", log, AS_OF),
        }
        runs = in_turns(jobs, bench.repeats)
        yield from _times(bench, runs)
        yield from _ratios(runs, ("glum", next(iter(runs))))
        yield ""


def delta(bench: Bench) -> Iterator[str]:
    table = delta_table(bench.log(8))
    jobs = {
        "Spark": lambda: bench.fit(table, "spark", "--where", WHERE),
        "MLlib": lambda: _mllib(bench, table, WHERE),
    }
    runs = in_turns(jobs, bench.repeats)
    yield from _times(bench, runs)
    yield from _ratios(runs, ("MLlib", "Spark"))


def score(bench: Bench) -> Iterator[str]:
    log = bench.log(8)
    model, theirs = bench.fit(log, "scoring", engine="local").model, bench.folder / f"mllib-{log.name}"
    if not theirs.exists():
        _mllib(bench, log)

    def by_mllib() -> Run:
        shutil.rmtree(bench.folder / "score-mllib", ignore_errors=True)
        return run_module("benchmarks.rival_mllib", "score", log, theirs, bench.folder / "score-mllib", env=_RIVAL_JVM)

    jobs = {
        "local": lambda: bench.apply("score", model, log, "local"),
        "Spark": lambda: bench.apply("score", model, log, "spark"),
        "MLlib": by_mllib,
    }
    runs = in_turns(jobs, bench.repeats)
    found = {name: ds.dataset(bench.folder / f"score-{name.lower()}").to_table(["p_conversion"])[0] for name in runs}
    if lacking := [name for name, p in found.items() if len(p) - p.null_count != bench.rows(8)]:
        raise SystemExit(f"{lacking[0]} did not score every row.")
    local, spark = (found[name].to_pandas().sort_values(ignore_index=True) for name in ("local", "Spark"))
    yield header(f"scoring {bench.rows(8):,} rows to Parquet", "seconds", "peak GiB", "MLlib's time over this")
    for name, done in runs.items():
        yield row(name, *cost(done), ratio(runs["MLlib"], done))
    yield f"\nThe two engines' probabilities differ by {gap(local, spark, 1e-9, 'score on the two engines')}."
