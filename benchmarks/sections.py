"""Our own commands beside each other. Each section yields the lines of Markdown tables, and any remarks."""

import json
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyarrow.dataset as ds

from benchmarks import rivals, routes
from benchmarks.agreement import SAME, gap, ours, probe
from benchmarks.events import EventLog
from benchmarks.logs import AS_OF, DAY, Bench, Fit
from benchmarks.measure import run_module
from benchmarks.small import small
from benchmarks.tables import cost, header, in_turns, ratio, row, spread
from benchmarks.update import update

_TIES_SAME = 1e-4
"""Where a visitor has two clicks in one second, pandas may credit the other."""
_ENGINES = "local", "spark"


def engines(bench: Bench) -> Iterator[str]:
    """Each command on a small log, where only its start counts."""
    log = bench.log(0.024 / bench.scale)
    model = bench.fit(log, "engines", engine="local").model
    yield header("24,000 rows", "local: seconds", "GiB", "Spark: seconds", "GiB", "gap")
    fits = in_turns({engine: partial(bench.fit, log, engine, engine=engine) for engine in _ENGINES}, bench.repeats)
    difference = gap(*(ours(probe(log), done[-1]) for done in fits.values()), 1e-9, "fit on the two engines")
    yield row("`fit`", *cost(fits["local"]), *cost(fits["spark"]), difference)
    for command, column in (("score", "p_pending"), ("nowcast", "expected_rate")):
        jobs = {engine: partial(bench.apply, command, model, log, engine) for engine in _ENGINES}
        runs = in_turns(jobs, bench.repeats)
        outputs = (ds.dataset(bench.folder / f"{command}-{engine}").to_table([column])[0] for engine in _ENGINES)
        difference = gap(*(pd.Series(np.sort(values)) for values in outputs), 1e-9, f"{command} on the two engines")
        yield row(f"`{command}`", *cost(runs["local"]), *cost(runs["spark"]), difference)


def serving(bench: Bench) -> Iterator[str]:
    log, scores = bench.log(1), bench.folder / "score-spark"
    model = bench.fit(log, "serving", engine="local").model
    bench.apply("score", model, log, "spark")
    timed = json.loads(run_module("benchmarks.serving", model, scores).stdout)
    yield header("17 covariates, one thread", "µs a click", "million clicks a second", "gap in p to `transform`")
    for name, found in timed.items():
        if not found["gap"] <= SAME:
            raise SystemExit(f"{name} differs from transform by {found['gap']:g}.")
        yield row(name, f"{found['seconds'] * 1e6:.2f}", f"{1e-6 / found['seconds']:.2f}", f"{found['gap']:.0e}")


def _variants(bench: Bench, jobs: dict[str, Callable[[], Fit]]) -> Iterator[str]:
    """Fits of one log, which must all give the answer of the first."""
    fits, clicks = in_turns(jobs, bench.repeats), probe(bench.log(8))
    first = next(iter(fits.values()))
    yield header(f"{bench.rows(8):,} rows", "seconds", "peak GiB", "passes", "time over the first", "gap in p")
    for name, done in fits.items():
        difference = gap(ours(clicks, done[-1]), ours(clicks, first[-1]), SAME, name)
        yield row(name, *cost(done), done[-1].passes, ratio(done, first), difference)


def warm(bench: Bench) -> Iterator[str]:
    fit = partial(bench.fit, bench.log(8), engine="local")
    yesterday = fit("yesterday", "--as-of", AS_OF - DAY).model
    jobs = {"default": partial(fit, "cold"), "`--warm-start`": partial(fit, "warm", "--warm-start", yesterday)}
    return _variants(bench, jobs)


def scale(bench: Bench) -> Iterator[str]:
    """On Spark the heap is the same for both logs, and the larger one spills to disk."""
    yield header("engine", "rows", "seconds", "peak GiB", "Python driver's GiB", "passes", "time over the smaller")
    for engine in _ENGINES:
        fit = partial(bench.fit, engine=engine, env={"SPARK_DRIVER_MEMORY": "4g"})
        jobs = {f"{bench.rows(size):,}": partial(fit, bench.log(size), f"{size}") for size in (8, 80)}
        fits = in_turns(jobs, bench.repeats)
        for rows, done in fits.items():
            own, smaller = spread((fit.own_peak_bytes / 2**30 for fit in done), 2), next(iter(fits.values()))
            yield row(engine, rows, *cost(done), own, done[-1].passes, ratio(done, smaller))


def wide(bench: Bench) -> Iterator[str]:
    logs = {
        f"{bench.rows(millions):,}": bench.log(millions, max(round(levels * bench.scale), 2))
        for millions, levels in ((8, 50_000), (4, 1_100_000))
    }
    jobs = {rows: partial(bench.fit, log, "wide", "--min-count", 1, engine="local") for rows, log in logs.items()}
    yield header("rows", "coefficients", "seconds", "peak GiB", "passes")
    for rows, done in in_turns(jobs, bench.repeats).items():
        yield row(rows, f"{len(done[-1].summary['coefficients']):,}", *cost(done), done[-1].passes)


def _attribution(bench: Bench, engine: str) -> Iterator[str]:
    large, small, heavy = EventLog.of(bench, 8), EventLog.of(bench, 0.8), EventLog.of(bench, 0.8, 1)
    jobs = {
        f"{bench.rows(8):,} events": large.fit_events,
        "the same clicks, already joined": large.fit_joined,
        f"{bench.rows(0.8):,} events": small.fit_events,
        f"those, and {bench.rows(1):,} more with one key": heavy.fit_events,
    }
    fits = in_turns({name: partial(job, bench, engine) for name, job in jobs.items()}, bench.repeats)
    events, joined, fewer, _ = fits.values()
    clicks = probe(large.joined)
    difference = gap(ours(clicks, events[-1]), ours(clicks, joined[-1]), _TIES_SAME, "Attribution and the joined log")
    yield header(f"`fit --engine {engine}`", "seconds", "peak GiB", "passes")
    for name, done in fits.items():
        yield row(name, *cost(done), done[0].passes)
    yield ""
    yield header("time", "ratio", "target")
    yield row("events over the joined log", ratio(events, joined), "at most 3")
    yield row("ten times the events", ratio(events, fewer), "at most 12")
    yield f"\nThe largest gap in p between the events and the joined log is {difference}."


def attribution(bench: Bench) -> Iterator[str]:
    return _attribution(bench, "local")


def attribution_spark(bench: Bench) -> Iterator[str]:
    return _attribution(bench, "spark")


def value(bench: Bench) -> Iterator[str]:
    """The same log, which has a column of revenue, with and without ``--value``."""
    log = bench.log_with_revenue(8)
    yield header("fit", "seconds", "passes", "seconds with `--value`", "passes", "ratio")
    for engine in _ENGINES:
        fit = partial(bench.fit, log, engine=engine)
        jobs = {"plain": partial(fit, "plain"), "valued": partial(fit, "valued", "--value", "revenue")}
        plain, valued = in_turns(jobs, bench.repeats).values()
        yield row(engine, cost(plain)[0], plain[0].passes, cost(valued)[0], valued[0].passes, ratio(valued, plain))


def nowcast(bench: Bench) -> Iterator[str]:
    """A nowcast with revenue and cost, with and without its page; and one of very many groups."""
    log = bench.log_with_users(2)
    model = bench.fit(log, "nowcast", "--value", "revenue", engine="local").model
    page = "--report", bench.folder / "budget.html", "--overwrite"
    yield header(f"{bench.rows(2):,} rows", "seconds", "peak GiB", "with the page: seconds", "peak GiB", "ratio")
    for engine, by in (("local", "day,cat2"), ("spark", "day,cat2"), ("local", "user")):
        job = partial(bench.apply, "nowcast", model, log, engine, "--by", by, "--cost", "cost", "--target-roas", 2)
        table, both = in_turns({"table": job, "page": partial(job, *page)}, bench.repeats).values()
        yield row(f"{engine}, `--by {by}`", *cost(table), *cost(both), ratio(both, table))


_AGAINST_RIVALS = rivals.start, rivals.parquet, rivals.glum, rivals.delta, rivals.score
_OWN = warm, update, scale, engines, small, wide, serving, attribution, attribution_spark, value, nowcast
SECTIONS = {section.__name__: section for section in (*_AGAINST_RIVALS, *_OWN)} | routes.SECTIONS
USUAL = [name for name in SECTIONS if name.removesuffix("_fit") == name or name == "pipeline_fit"]
"""The sections of a whole run. The others are parts of these."""
