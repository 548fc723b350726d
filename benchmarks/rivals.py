"""The comparisons with glum and MLlib. Each yields the lines of Markdown tables, and any remarks."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import pandas as pd
import pyarrow.dataset as ds

from benchmarks.agreement import SAME, gap, ours, probabilities, probe
from benchmarks.delta import WHERE, delta_table
from benchmarks.logs import AS_OF, Bench, Fit
from benchmarks.measure import Run, run_module
from benchmarks.tables import cost, header, in_turns, ratio, row

_RIVAL_SAME = 2e-3
"""The rivals stop at their own default tolerances, and have no ridge."""
_RIVAL_JVM = {"PYSPARK_SUBMIT_ARGS": "--driver-java-options -XX:+UseParallelGC pyspark-shell"}
"""Our own JVM options put off compiling, which would hold back work that is done in the JVM."""
_NAIVE = "--estimator", "naive"

Runs = dict[str, list[Run]]


def _mllib(bench: Bench, log: Path, variant: str = "cached", *where: str) -> Run:
    model = bench.folder / f"mllib-{variant}-{log.name}"
    shutil.rmtree(model, ignore_errors=True)
    return run_module("benchmarks.rival_mllib", variant, log, model, AS_OF, *where, env=_RIVAL_JVM)


def _naive_p(clicks: pd.DataFrame, run: Run) -> pd.Series:
    return (
        ours(clicks, run, "naive_estimate") if isinstance(run, Fit) else probabilities(clicks, json.loads(run.stdout))
    )


def _times(bench: Bench, runs: Runs) -> Iterator[str]:
    """Each fit's naive probabilities are checked against those of the first."""
    clicks = probe(bench.log(8))
    expected = _naive_p(clicks, next(iter(runs.values()))[-1])
    yield header(f"{bench.rows(8):,} rows", "seconds", "peak GiB", "passes", "gap in naive p")
    for name, done in runs.items():
        last, most = done[-1], SAME if isinstance(done[-1], Fit) else _RIVAL_SAME
        difference = "" if "floor" in name else gap(_naive_p(clicks, last), expected, most, name)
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


def parquet(bench: Bench) -> Iterator[str]:
    log = bench.log(8)
    jobs = {
        "local": lambda: bench.fit(log, "local", engine="local"),
        "local, naive": lambda: bench.fit(log, "local-naive", *_NAIVE, engine="local"),
        "local floor": lambda: run_module("benchmarks.floor", "local", log),
        "glum": lambda: run_module("benchmarks.rival_glum", log, AS_OF),
        "Spark": lambda: bench.fit(log, "spark"),
        "Spark, naive": lambda: bench.fit(log, "spark-naive", *_NAIVE),
        "Spark floor": lambda: run_module("benchmarks.floor", "spark", log),
        "MLlib": lambda: _mllib(bench, log),
    }
    runs = in_turns(jobs, bench.repeats)
    yield from _times(bench, runs)
    against = ("glum", "local"), ("MLlib", "local"), ("MLlib", "Spark")
    yield from _ratios(runs, *against, ("local", "local, naive"), ("Spark", "Spark, naive"))


def csv(bench: Bench) -> Iterator[str]:
    log = bench.log(8, ending=".csv")
    jobs = {
        "local": lambda: bench.fit(log, "local", engine="local"),
        "pyarrow and glum": lambda: run_module("benchmarks.rival_glum", log, AS_OF),
    }
    runs = in_turns(jobs, bench.repeats)
    yield from _times(bench, runs)
    yield from _ratios(runs, ("pyarrow and glum", "local"))


def delta(bench: Bench) -> Iterator[str]:
    table = delta_table(bench.log(8))
    jobs = {
        "Spark": lambda: bench.fit(table, "spark", "--where", WHERE),
        "MLlib": lambda: _mllib(bench, table, "cached", WHERE),
    }
    runs = in_turns(jobs, bench.repeats)
    yield from _times(bench, runs)
    yield from _ratios(runs, ("MLlib", "Spark"))


def score(bench: Bench) -> Iterator[str]:
    log = bench.log(8)
    model, theirs = bench.fit(log, "scoring", engine="local").model, bench.folder / f"mllib-cached-{log.name}"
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
