"""A table of visitors' events, and the same clicks already joined to their conversions by pandas."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.layout import CATEGORICAL, NUMERIC
from benchmarks.logs import Bench, Fit
from convprob_spark.simulate.population import Population

_FILE_EVENTS = 400_000
_CLICKS_PER_VISITOR = 3
_ANONYMOUS = -1


@dataclass(frozen=True)
class EventLog:
    events: Path
    joined: Path
    """It leaves out the anonymous visitor."""

    @classmethod
    def of(cls, bench: Bench, millions: float, anonymous_millions: float = 0) -> "EventLog":
        """The anonymous events all have one key, and come on top of the others."""
        rows, anonymous = bench.rows(millions), bench.rows(anonymous_millions)
        folder = bench.folder / f"events-{rows}-{anonymous}-{bench.seed}"
        if not folder.exists():
            _write(draft := bench.folder / "events-draft", rows, anonymous, bench.seed)
            draft.rename(folder)
        return cls(folder / "events", folder / "joined")

    def fit_events(self, bench: Bench, engine: str) -> Fit:
        flags = (
            *("--click-time", "time", "--where", "event = 'click'", "--key", "visitor"),
            *("--conversions", self.events, "--conversion-time", "time", "--conversion-where", "event = 'purchase'"),
        )
        return bench.fit(self.events, self.events.parent.name, *flags, "--attribution", "last-click", engine=engine)

    def fit_joined(self, bench: Bench, engine: str) -> Fit:
        return bench.fit(self.joined, "joined", engine=engine)


def _write(folder: Path, rows: int, anonymous: int, seed: int) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    for name in ("events", "joined"):
        (folder / name).mkdir(parents=True)
    files = [(count, False) for count in _sizes(rows)] + [(count, True) for count in _sizes(anonymous)]
    for index, (count, is_anonymous) in enumerate(files):
        clicks, purchases = _draw(seed, index, count, is_anonymous)
        pq.write_table(_as_events(clicks, purchases), folder / "events" / f"part-{index:05}.parquet")
        if not is_anonymous:
            pq.write_table(_last_click(clicks, purchases), folder / "joined" / f"part-{index:05}.parquet")


def _sizes(rows: int) -> list[int]:
    return [min(_FILE_EVENTS, rows - start) for start in range(0, rows, _FILE_EVENTS)]


def _draw(seed: int, index: int, events: int, is_anonymous: bool) -> tuple[pa.Table, pd.DataFrame]:
    """Draw clicks until they and their purchases make ``events`` rows. Each file has visitors of its own."""
    log = pa.Table.from_batches([Population().chunk(seed, index, events)])
    log = log[: np.searchsorted(np.cumsum(1 + np.asarray(log["conversion_time"].is_valid())), events, side="right")]
    own = np.random.default_rng([seed, index, 1]).integers(0, len(log) // _CLICKS_PER_VISITOR + 1, len(log))
    visitor = np.full(len(log), _ANONYMOUS) if is_anonymous else index * _FILE_EVENTS + own
    purchases = pd.DataFrame({"visitor": visitor, "time": log["conversion_time"].to_numpy()}).dropna()
    clicks = log.select(["click_time", *NUMERIC, *CATEGORICAL]).append_column("visitor", pa.array(visitor))
    return clicks, purchases.astype("int64")


def _as_events(clicks: pa.Table, purchases: pd.DataFrame) -> pa.Table:
    """The rows are in the order of their times, and the key is text."""
    arrays = {
        "event": pa.array(["click", "purchase"]).take(np.repeat([0, 1], [len(clicks), len(purchases)])),
        "time": pa.array(np.append(clicks["click_time"], purchases.time)),
        "visitor": pa.array(np.append(clicks["visitor"], purchases.visitor)).cast(pa.string()),
    }
    for name in (*NUMERIC, *CATEGORICAL):
        arrays[name] = pa.chunked_array([*clicks[name].chunks, pa.nulls(len(purchases), clicks[name].type)])
    return pa.table(arrays).sort_by("time")


def _last_click(clicks: pa.Table, purchases: pd.DataFrame) -> pa.Table:
    """Give each purchase to its visitor's last click, and keep each click's first purchase."""
    times = pd.DataFrame({"visitor": clicks["visitor"].to_numpy(), "time": clicks["click_time"].to_numpy()})
    credited = pd.merge_asof(
        purchases.sort_values("time"), times.reset_index().sort_values("time"), on="time", by="visitor"
    )
    first = credited.groupby("index").time.min().reindex(times.index)
    return clicks.drop(["visitor"]).append_column("conversion_time", pa.array(first, pa.int64(), from_pandas=True))
