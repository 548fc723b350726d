"""``fit --update`` against a whole fit, on a log with a file for each day."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.agreement import gap, ours, probe
from benchmarks.logs import DAY, Bench, Fit
from benchmarks.tables import cost, header, in_turns, ratio, row
from convprob_spark.simulate.population import Population

DAYS, YOUNG_DAYS, WINDOW = 180, 30, 7
_SAME = 1e-3
"""An update keeps the knots of the last whole fit, and approximates the closed clicks."""


def daily_log(bench: Bench) -> Path:
    path, population = bench.folder / f"daily-{bench.rows(80)}-{bench.seed}", Population(mean_delay=1.5 * DAY, span=DAY)
    path.mkdir(exist_ok=True)
    for day in range(DAYS):
        if not (file := path / f"day-{day:03d}.parquet").exists():
            rows = pa.Table.from_batches([population.chunk(bench.seed, day, bench.rows(80) // DAYS)])
            for j, name in enumerate(rows.schema.names[:2]):
                rows = rows.set_column(j, name, pc.add(rows[name], day * DAY))
            pq.write_table(rows, file)
    return path


def update(bench: Bench) -> Iterator[str]:
    log = daily_log(bench)
    young = log.with_name(f"{log.name}-young")
    young.mkdir(exist_ok=True)
    for file in sorted(log.iterdir())[:YOUNG_DAYS]:
        if not (young / file.name).exists():
            (young / file.name).hardlink_to(file)

    def fit(path: Path, name: str, day: int, *flags: object, engine: str = "local") -> "partial[Fit]":
        return partial(bench.fit, path, name, "--window", f"{WINDOW}d", "--as-of", day * DAY, *flags, engine=engine)

    old, new = fit(log, "day-179", DAYS - 1)().model, fit(young, "day-29", YOUNG_DAYS - 1)().model
    yield header(f"{bench.rows(80):,} rows", "seconds", "peak GiB", "the whole fit's time over this", "gap in p")
    for engine in ("local", "spark"):
        jobs = {
            "whole fit": fit(log, "whole", DAYS, engine=engine),
            "update": fit(log, "updated", DAYS, "--update", old, engine=engine),
            f"update of a log of {YOUNG_DAYS} days": fit(young, "young", YOUNG_DAYS, "--update", new, engine=engine),
        }
        fits, clicks = in_turns(jobs, bench.repeats), probe(log)
        difference = gap(*(ours(clicks, fits[name][-1]) for name in ("whole fit", "update")), _SAME, "the update")
        for name, done in fits.items():
            figures = (ratio(fits["whole fit"], done), difference) if name == "update" else ("", "")
            yield row(f"{engine}: {name}", *cost(done), *figures)
