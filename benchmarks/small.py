"""A small log on Spark, with the options that need the most jobs."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.logs import Bench
from benchmarks.measure import run_module
from benchmarks.tables import cost, header, in_turns, row

_CLICKS, _DAYS = 3000, 60


def small(bench: Bench) -> Iterator[str]:
    flags = *_write_shop(bench.folder / "shop", bench.seed), "--output", bench.folder / "shop.csv", "--overwrite"
    nowcast = partial(run_module, "convprob_spark", "nowcast", *flags, "--engine")
    yield header(f"{_CLICKS:,} clicks, their orders and their spend", "seconds", "peak GiB")
    for engine, runs in in_turns({name: partial(nowcast, name) for name in ("local", "spark")}, bench.repeats).items():
        yield row(engine, *cost(runs))


def _write_shop(folder: Path, seed: int) -> list[str]:
    """Write clicks, orders and spend as CSV files, and return the flags of their nowcast."""
    random, start = np.random.default_rng(seed), pd.Timestamp("2026-01-01")
    times = start + pd.to_timedelta(random.integers(0, _DAYS * 86_400, _CLICKS), "s")
    campaigns = random.choice(["brand", "generic", "video"], _CLICKS)
    clicks = pd.DataFrame({"time": times, "user": random.integers(0, _CLICKS // 2, _CLICKS), "campaign": campaigns})
    orders = clicks.sample(frac=0.15, random_state=seed).drop(columns="campaign")
    orders["time"] += pd.to_timedelta(random.exponential(3 * 86_400, len(orders)).round(), "s")
    orders = orders[orders.time < times.max()].assign(revenue=lambda rows: random.lognormal(4, 0.5, len(rows)).round(2))
    spend = clicks.groupby([clicks.time.dt.date.rename("day"), "campaign"]).size().mul(5.0).rename("cost").reset_index()
    folder.mkdir(exist_ok=True)
    for name, rows in (("input", clicks), ("conversions", orders), ("spend", spend)):
        rows.to_csv(folder / f"{name}.csv", index=False)
    return [
        *(f"--{name}={folder / name}.csv" for name in ("input", "conversions", "spend")),
        *("--click-time=time", "--conversion-time=time", "--key=user", "--user=user", "--attribution=last-click"),
        *("--categorical=campaign", "--value=revenue", "--cost=cost", "--by=campaign"),
    ]
