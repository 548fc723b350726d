"""Net revenue and payback on simulated shops with repeat buyers and returns, and the time that --orders all takes.

Prints the tables of docs/orders.md: python -m benchmarks.orders, and python -m benchmarks.orders --speed
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from convprob_spark import fit
from convprob_spark.durations import DAY

FIRST_MONDAY = 19_723
"""In days since 1970."""
MARGIN = 0.5
CAMPAIGNS = pd.DataFrame(
    {
        "rate": [0.06, 0.05, 0.04, 0.05],
        "mean_delay": [0.5, 2.0, 6.0, 3.0],
        "basket": [40.0, 60.0, 90.0, 30.0],
        "repeats": [0.02, 0.008, 0.004, 0.06],
        "returns": [0.1, 0.4, 0.05, 0.15],
        "cost": [1.35, 0.9, 1.7, 1.15],
    }
)
"""``repeats`` is a new buyer's mean number of orders a day, and ``returns`` the share of the orders that come back."""
FLAGS = {"click_time": "click", "conversion_time": "time", "key": "id", "value": "amount", "orders": "all"}


@dataclass(frozen=True)
class Shop:
    """Buyers differ in how often and how much they buy. Each stops buying at some time, which the model ignores."""

    days: int
    daily_clicks: int
    window: int = 60
    returns: str = "period"
    """"period": whole refunds after 7 to 20 days. "partial": parts of the order, after a mean of 10 days."""
    is_covariate: bool = True

    def tables(self, seed: int, campaigns: pd.DataFrame = CAMPAIGNS) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the clicks, and all the orders and refunds that they will ever bring within the window."""
        random, rows = np.random.default_rng([seed, self.days, self.daily_clicks]), self.days * self.daily_clicks
        campaign, click = random.integers(0, len(campaigns), rows), random.uniform(0, self.days, rows)
        rate, mean_delay, basket, repeats, returns, cost = campaigns.to_numpy()[campaign].T
        buyers = np.flatnonzero(random.random(rows) < rate)
        first = mean_delay[buyers] * random.weibull(0.8, len(buyers))
        active = np.minimum(random.exponential(80, len(buyers)), np.maximum(self.window - first, 0))
        counts = random.poisson(repeats[buyers] * random.gamma(0.8, 1 / 0.8, len(buyers)) * active)
        again = np.repeat(np.arange(len(buyers)), counts)
        buyer = np.append(np.arange(len(buyers)), again)
        delay = first[buyer] + np.append(np.zeros(len(buyers)), random.random(len(again)) * active[again])
        habit = random.lognormal(-0.08, 0.4, len(buyers))
        amount = basket[buyers[buyer]] * habit[buyer] * random.lognormal(-0.125, 0.5, len(buyer))

        back = np.flatnonzero(random.random(len(buyer)) < returns[buyers[buyer]])
        is_whole = self.returns == "period"
        wait = random.uniform(7, 20, len(back)) if is_whole else random.exponential(10, len(back))
        refund = amount[back] * (1 if is_whole else random.uniform(0.2, 1, len(back)))
        row, delay = buyers[np.append(buyer, buyer[back])], np.append(delay, delay[back] + wait)
        seconds = FIRST_MONDAY * DAY + np.floor(click * DAY).astype(np.int64)
        orders = {
            "id": row,
            "time": seconds[row] + np.ceil(delay * DAY).astype(np.int64),
            "amount": np.append(amount, -refund),
        }
        clicks = pd.DataFrame({"id": np.arange(rows), "click": seconds, "campaign": campaign, "cost": cost})
        return clicks, pd.DataFrame(orders)[delay <= self.window]

    def cells(self, seed: int) -> pd.DataFrame:
        """Return the nowcast of each week and campaign whose window is open, beside what came."""
        (clicks, orders), as_of = self.tables(seed), (FIRST_MONDAY + self.days) * DAY - 1
        given = {"conversions": orders[orders.time <= as_of], "as_of": as_of}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = fit(
                clicks, **FLAGS, **given, window=f"{self.window}d", categorical=["campaign"] * self.is_covariate
            )
            rows = model.nowcast(clicks, ["week", "campaign"], **given, cost="cost", margin=MARGIN)
        rows["week"] = ((pd.to_datetime(rows.week) - pd.Timestamp(0)).dt.days - FIRST_MONDAY) // 7
        orders = orders.merge(clicks).assign(
            week=lambda o: (o.click // DAY - FIRST_MONDAY) // 7, lag=lambda o: o.time // DAY - o.click // DAY
        )
        rows, groups = rows.set_index(["week", "campaign"]), ["week", "campaign"]
        by_lag = orders.pivot_table("amount", groups, "lag", "sum").reindex(rows.index, columns=range(self.window + 1))
        is_short = (MARGIN * by_lag.fillna(0).cumsum(axis=1)).lt(rows.cost, axis=0).to_numpy()
        rows["payback"] = np.where(is_short[:, -1], np.inf, self.window + 1 - is_short[:, ::-1].argmax(axis=1))
        rows["came"], rows["came_orders"] = by_lag.sum(axis=1), orders[orders.amount > 0].groupby(groups).size()
        return rows[rows.index.get_level_values("week") * 7 + self.window > self.days].assign(seed=seed)


SHOPS = (
    Shop(140, 600),
    Shop(140, 3000),
    Shop(140, 600, returns="partial"),
    Shop(140, 1500, is_covariate=False),
    Shop(70, 1500, window=30),
    Shop(35, 1500),
    Shop(21, 3000),
    Shop(21, 3000, returns="partial"),
    Shop(14, 3000, window=30),
    Shop(10, 3000, window=30),
)


def grade(shop: Shop, logs: int) -> dict[str, object]:
    cells = pd.concat(map(shop.cells, range(logs)))
    by_log = cells.groupby("seed")[["expected_value", "value", "came"]].sum()
    errors, bounds = by_log.expected_value / by_log.came - 1, cells[["payback_lower", "payback_upper"]].fillna(np.inf)
    is_held, is_open = (
        cells.payback.between(bounds.payback_lower, bounds.payback_upper),
        bounds.payback_lower < bounds.payback_upper,
    )
    return {
        **vars(shop),
        "seen": f"{by_log.value.sum() / by_log.came.sum() - 1:+.0%}",
        "expected": f"{errors.mean():+.1%} ± {errors.sem():.1%}",
        "pending part": f"{(by_log.expected_value - by_log.came).sum() / (by_log.came - by_log.value).sum():+.1%}",
        "cover": f"{cells.came.between(cells.value_lower - 1e-6, cells.value_upper + 1e-6).mean():.1%}",
        "orders": f"{cells.came_orders.between(cells.orders_lower, cells.orders_upper).mean():.1%}",
        "payback": f"{is_held.mean():.1%}",
        "in doubt": f"{is_held[is_open].mean():.1%} of {is_open.sum()}",
    }


def speed(rows: int, engine: str, runs: int) -> str:
    """Time whole processes on a log with about one order for every four clicks."""
    campaigns = CAMPAIGNS.assign(rate=CAMPAIGNS.rate * 2.8)
    clicks, orders = Shop(160, rows // 160).tables(0, campaigns)
    orders = orders[orders.time < (FIRST_MONDAY + 160) * DAY]
    with tempfile.TemporaryDirectory() as folder:
        for name, table in ("clicks", clicks), ("orders", orders):
            table.to_parquet(Path(folder, f"{name}.parquet"), row_group_size=500_000, index=False)
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in FLAGS.items() if name != "orders"]
        command = [
            sys.executable,
            "-m",
            "convprob_spark",
            "nowcast",
            "--input=clicks.parquet",
            "--conversions=orders.parquet",
            *flags,
        ]
        command += ["--window=60d", "--categorical=campaign", "--by=week,campaign", "--cost=cost", f"--engine={engine}"]

        def seconds(which: str) -> float:
            started = time.perf_counter()
            subprocess.run([*command, f"--orders={which}"], cwd=folder, check=True, capture_output=True)
            return time.perf_counter() - started

        times = np.array([[seconds("first"), seconds("all")] for _ in range(runs)])
    (first, every), ratios = np.median(times, axis=0), times[:, 1] / times[:, 0]
    sizes = f"{len(clicks):,} clicks, {(orders.amount > 0).sum():,} orders, {(orders.amount < 0).sum():,} refunds"
    spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
    return f"{sizes} on {engine}: first {first:.1f} s, all {every:.1f} s, ratio {spread}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=40)
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--rows", type=int, default=8_000_000)
    parser.add_argument("--engine", default="local")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    if arguments.speed:
        print(speed(arguments.rows, arguments.engine, arguments.runs))
    else:
        print(pd.DataFrame(grade(shop, arguments.logs) for shop in SHOPS).to_string(index=False))


if __name__ == "__main__":
    main()
