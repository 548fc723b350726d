"""The comparisons. Each yields the lines of a Markdown table, header first, and any remarks."""

import json
import re
import shutil
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import pyarrow.dataset as ds

from benchmarks.agreement import gap, ours, probabilities, probe
from benchmarks.events import EventLog
from benchmarks.logs import AS_OF, DAY, Bench, Fit
from benchmarks.measure import Run, median_run, run_module

_SAME = 1e-6
_RIVAL_SAME = 2e-3
"""The rivals stop at their own default tolerances, and have no ridge."""
_TIES_SAME = 1e-4
"""Where a visitor has two clicks in one second, pandas may credit the other."""
_RIVAL_JVM = {"PYSPARK_SUBMIT_ARGS": "--driver-java-options -XX:+UseParallelGC pyspark-shell"}
"""Our own JVM options put off compiling, which would hold back work that is done in the JVM."""
_HEAP = {"SPARK_DRIVER_MEMORY": "4g"}


def _row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def _header(*cells: str) -> str:
    return f"{_row(*cells)}\n{_row(*['---'] * len(cells))}"


def _cost(run: Run) -> tuple[str, str]:
    return f"{run.seconds:.1f}", f"{run.peak_bytes / 2**30:.1f}"


def _timing(runs: list[Run]) -> str:
    """The median and the range."""
    seconds = [run.seconds for run in runs]
    return f"{median_run(runs).seconds:.1f} ({min(seconds):.1f} to {max(seconds):.1f})"


def _median(fits: list[Fit]) -> Fit:
    return sorted(fits, key=lambda fit: fit.run.seconds)[len(fits) // 2]


def _mllib(bench: Bench, millions: float, variant: str) -> Run:
    model = bench.folder / f"mllib-{variant}"
    shutil.rmtree(model, ignore_errors=True)
    return run_module("benchmarks.rival_mllib", variant, bench.log(millions), model, AS_OF, env=_RIVAL_JVM)


def _against(bench: Bench, millions: float, rivals: dict[str, Callable[[], Run]]) -> Iterator[str]:
    log = bench.log(millions)
    own = {
        "convprob on Spark": lambda: bench.fit(log, "default"),
        "convprob on Spark, naive": lambda: bench.fit(log, "naive", "--estimator", "naive"),
        "convprob, local": lambda: bench.fit(log, "local", engine="local"),
    }
    fits: dict[str, list[Fit]] = {name: [] for name in own}
    theirs: dict[str, list[Run]] = {name: [] for name in rivals}
    for _ in range(bench.repeats):  # In turns, so that a slow spell of the machine hits all alike.
        for name, run in (own | rivals).items():
            (fits | theirs)[name].append(run())

    fit, clicks = _median(fits["convprob on Spark"]), probe(log)
    expected = ours(clicks, fit, "naive_estimate")
    found = {
        name: ([each.run for each in done], ours(clicks, done[0], "naive_estimate")) for name, done in fits.items()
    }
    found |= {name: (runs, probabilities(clicks, json.loads(runs[0].stdout))) for name, runs in theirs.items()}
    yield _header(f"{bench.rows(millions):,} rows", "seconds", "peak GiB", "time over ours on Spark", "gap in naive p")
    for name, (runs, p) in found.items():
        ratio = median_run(runs).seconds / fit.run.seconds
        yield _row(name, _timing(runs), _cost(median_run(runs))[1], f"{ratio:.2f}", gap(p, expected, _RIVAL_SAME, name))
    for name in ("convprob on Spark", "convprob, local"):
        phases = ", ".join(f"{phase} {seconds:.1f}" for phase, seconds in _median(fits[name]).phases().items())
        yield f"\n{name}: {fits[name][0].passes} passes. Seconds: {phases}."


def _logistic_rivals(bench: Bench, millions: float) -> dict[str, Callable[[], Run]]:
    return {
        "MLlib LogisticRegression": lambda: _mllib(bench, millions, "uncached"),
        "MLlib LogisticRegression, cached": lambda: _mllib(bench, millions, "cached"),
    }


def engines(bench: Bench) -> Iterator[str]:
    """Each command on both engines, in turns."""
    yield _header("command", "rows", "local: seconds", "GiB", "Spark: seconds", "GiB", "Spark over local", "gap")
    small = 0.024 / bench.scale
    for command, millions, ending in (
        *((command, millions, "") for command in ("fit", "score", "nowcast") for millions in (small, 8)),
        ("fit", 8, ".csv"),
    ):
        log, runs, results = bench.log(millions, ending=ending), {"local": [], "spark": []}, {}
        model = None if command == "fit" else bench.fit(log, "engines", engine="local").model
        for _ in range(bench.repeats):
            for engine in runs:
                if model is None:
                    fit = bench.fit(log, engine, engine=engine)
                    runs[engine].append(fit.run)
                    results[engine] = ours(probe(bench.log(millions)), fit)
                    continue
                output = bench.folder / f"{command}-{engine}"
                flags = "--model", model, "--input", log, "--output", output, "--overwrite", "--engine", engine
                runs[engine].append(run_module("convprob_spark", command, *flags))
                column = "p_pending" if command == "score" else "expected_rate"
                results[engine] = pd.Series(np.sort(ds.dataset(output).to_table([column])[0]))
        local, spark = map(median_run, runs.values())
        yield _row(
            f"`{command}`{' of CSV' * bool(ending)}",
            f"{bench.rows(millions):,}",
            *(_timing(runs["local"]), _cost(local)[1], _timing(runs["spark"]), _cost(spark)[1]),
            f"{spark.seconds / local.seconds:.1f}",
            gap(*results.values(), 1e-9, f"{command} on the two engines"),
        )


def rivals(bench: Bench) -> Iterator[str]:
    others = {
        "MLlib GeneralizedLinearRegression": lambda: _mllib(bench, 8, "glm"),
        "glum": lambda: run_module("benchmarks.rival_glum", bench.log(8), AS_OF),
    }
    return _against(bench, 8, _logistic_rivals(bench, 8) | others)


def smaller(bench: Bench) -> Iterator[str]:
    return _against(bench, 4, _logistic_rivals(bench, 4))


def score(bench: Bench) -> Iterator[str]:
    log, output = bench.log(8), bench.folder / "scores"
    model = bench.fit(log, "default").model
    if not (bench.folder / "mllib-uncached").exists():
        _mllib(bench, 8, "uncached")
    commands = {
        "convprob: p, its error and interval, and p_pending": (
            *("convprob_spark", "score", "--engine", "spark", "--model", model, "--input", log, "--output"),
        ),
        "MLlib: p": ("benchmarks.rival_mllib", "score", log, bench.folder / "mllib-uncached"),
    }
    runs: dict[str, list[Run]] = {name: [] for name in commands}
    for _ in range(bench.repeats):
        for name, command in commands.items():
            shutil.rmtree(output, ignore_errors=True)
            runs[name].append(run_module(*command, output, env=_RIVAL_JVM if "MLlib" in name else None))
            if ds.dataset(output).count_rows(filter=ds.field("p_conversion").is_valid()) != bench.rows(8):
                raise SystemExit(f"{name} did not score every row.")
    middles = {name: median_run(found) for name, found in runs.items()}
    first = next(iter(middles.values()))
    yield _header(f"scoring {bench.rows(8):,} rows to Parquet", "seconds", "peak GiB", "time over ours")
    for name, run in middles.items():
        yield _row(name, _timing(runs[name]), _cost(run)[1], f"{run.seconds / first.seconds:.2f}")


def serving(bench: Bench) -> Iterator[str]:
    log, scores = bench.log(1), bench.folder / "serving-scores"
    model = bench.fit(log, "serving").model
    flags = "--engine", "spark", "--model", model, "--input", log, "--output", scores, "--overwrite"
    run_module("convprob_spark", "score", *flags)
    timed = json.loads(run_module("benchmarks.serving", model, scores).stdout)
    yield _header("17 covariates, one thread", "µs a click", "million clicks a second", "gap in p to `transform`")
    for name, found in timed.items():
        if not found["gap"] <= _SAME:
            raise SystemExit(f"{name} differs from transform by {found['gap']:g}.")
        yield _row(name, f"{found['seconds'] * 1e6:.2f}", f"{1e-6 / found['seconds']:.2f}", f"{found['gap']:.0e}")


def _variants(bench: Bench, millions: float, fits: dict[str, Fit]) -> Iterator[str]:
    clicks, first = probe(bench.log(millions)), next(iter(fits.values()))
    yield _header(f"{bench.rows(millions):,} rows", "seconds", "peak GiB", "passes", "gap in p to the first")
    for name, fit in fits.items():
        difference = "" if fit is first else gap(ours(clicks, fit), ours(clicks, first), _SAME, name)
        yield _row(name, *_cost(fit.run), fit.passes, difference)


def same(bench: Bench) -> Iterator[str]:
    log = bench.log(8)
    yesterday = bench.fit(log, "yesterday", "--as-of", AS_OF - DAY)
    fits = {
        "default": bench.fit(log, "default"),
        "`--warm-start` from the day before": bench.fit(log, "warm", "--warm-start", yesterday.model),
        "`--where true`: read through Spark SQL": bench.fit(log, "frame", "--where", "true"),
        "`--remote local[2]`: Spark Connect": bench.fit(log, "connect", "--remote", "local[2]"),
        "`local-cluster`, two executors": bench.fit(log, "cluster", "--master", "local-cluster[2,1,2048]"),
    }
    return _variants(bench, 8, fits)


def scale(bench: Bench) -> Iterator[str]:
    small = bench.fit(bench.log(1.6), "small", env=_HEAP)
    large = bench.fit(bench.log(16), "large", env=_HEAP)
    tight = {"SPARK_DRIVER_MEMORY": "1g", "PYSPARK_SUBMIT_ARGS": "--conf spark.memory.fraction=0.1 pyspark-shell"}
    spilled = bench.fit(bench.log(16), "spilled", env=tight)
    yield from _variants(bench, 16, {"4 GB heap": large, "1 GB heap, 70 MB of it for the cache": spilled})
    yield (
        f"\n{bench.rows(1.6):,} rows took {small.run.seconds:.1f} s in the 4 GB heap, so ten times the rows took "
        f"{large.run.seconds / small.run.seconds:.1f} times as long. In the 1 GB heap, Spark reported "
        f"{len(re.findall('to disk instead', spilled.run.stderr))} partitions written to disk."
    )


def wide(bench: Bench) -> Iterator[str]:
    yield _header("rows", "coefficients", "seconds", "peak GiB", "passes")
    for millions, levels in ((16, 50_000), (4, 1_100_000)):
        log = bench.log(millions, max(round(levels * bench.scale), 2))
        fit = bench.fit(log, "wide", "--min-count", 1)
        yield _row(f"{bench.rows(millions):,}", f"{len(fit.summary['coefficients']):,}", *_cost(fit.run), fit.passes)


def _ratio(over: list[Fit], under: list[Fit]) -> str:
    """The median and the range of the ratios within each round."""
    ratios = [one.run.seconds / other.run.seconds for one, other in zip(over, under, strict=True)]
    return f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def _attribution(bench: Bench, engine: str) -> Iterator[str]:
    large, small, heavy = EventLog.of(bench, 8), EventLog.of(bench, 0.8), EventLog.of(bench, 0.8, 1)
    jobs = {
        f"{bench.rows(8):,} events": large.fit_events,
        "the same clicks, already joined": large.fit_joined,
        f"{bench.rows(0.8):,} events": small.fit_events,
        f"those, and {bench.rows(1):,} more with one key": heavy.fit_events,
    }
    fits: dict[str, list[Fit]] = {name: [] for name in jobs}
    for _ in range(bench.repeats):
        for name, job in jobs.items():
            fits[name].append(job(bench, engine))

    events, joined, fewer, _ = fits.values()
    clicks = probe(large.joined)
    difference = gap(ours(clicks, events[-1]), ours(clicks, joined[-1]), _TIES_SAME, "Attribution and the joined log")
    yield _header(f"`fit --engine {engine}`", "seconds", "peak GiB", "passes")
    for name, done in fits.items():
        runs = [fit.run for fit in done]
        yield _row(name, _timing(runs), f"{max(run.peak_bytes for run in runs) / 2**30:.1f}", done[0].passes)
    yield ""
    yield _header("time", "ratio", "target")
    yield _row("events over the joined log", _ratio(events, joined), "at most 3")
    yield _row("ten times the events", _ratio(events, fewer), "at most 12")
    yield f"\nThe largest gap in p between the events and the joined log is {difference}."


def attribution(bench: Bench) -> Iterator[str]:
    return _attribution(bench, "local")


def attribution_spark(bench: Bench) -> Iterator[str]:
    return _attribution(bench, "spark")


def value(bench: Bench) -> Iterator[str]:
    """The same log, which has a column of revenue, with and without ``--value``."""
    log = bench.log_with_revenue(8)
    yield _header("fit", "seconds", "passes", "seconds with `--value`", "passes", "ratio")
    for engine in ("local", "spark"):
        plain, valued = [], []
        for _ in range(bench.repeats):
            plain.append(bench.fit(log, "plain", engine=engine))
            valued.append(bench.fit(log, "valued", "--value", "revenue", engine=engine))
        cells = (cell for fits in (plain, valued) for cell in (_timing([fit.run for fit in fits]), fits[0].passes))
        yield _row(engine, *cells, _ratio(valued, plain))


SECTIONS = {
    section.__name__: section
    for section in (engines, rivals, smaller, score, serving, same, scale, wide, attribution, attribution_spark, value)
}
