"""Whether the nowcast's revenue, CPA, ROAS and chances of a target are right on simulated shops. No Spark.

Prints the tables of docs/money.md: python -m benchmarks.money
"""

import argparse
import warnings
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from convprob_spark import fit
from convprob_spark.durations import DAY

WINDOW, WEEK = 30, 7
FIRST_MONDAY = 19_723
"""In days since 1970."""
TARGET_CPA, TARGET_ROAS = 20.0, 3.0
CAMPAIGNS = pd.DataFrame(
    {
        "rate": [0.055, 0.05, 0.045, 0.06, 0.05, 0.04],
        "mean_delay": [1.0, 3.0, 8.0, 2.0, 5.0, 10.0],
        "mean_value": [50.0, 48.0, 42.0, 40.0, 46.0, 48.0],
    }
)
_CHANCES = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1]


@dataclass(frozen=True)
class Shop:
    days: int
    daily_clicks: int
    spread: float
    """The standard deviation of the logarithm of a value."""
    by: str

    def log(self, seed: int, replicate: int) -> pd.DataFrame:
        """A click costs 1 on average. A sale after 10 days is worth twice an immediate one."""
        random, rows = (
            np.random.default_rng([seed, replicate, self.days, self.daily_clicks]),
            self.days * self.daily_clicks,
        )
        campaign = random.integers(0, len(CAMPAIGNS), rows)
        rate, mean_delay, mean_value = CAMPAIGNS.to_numpy()[campaign].T
        delay = mean_delay * random.weibull(0.8, rows)
        converts = (random.random(rows) < rate) & (delay <= WINDOW)
        value = mean_value * (1 + delay / 10) * random.lognormal(-(self.spread**2) / 2, self.spread, rows)
        return pd.DataFrame(
            {
                "click": FIRST_MONDAY * DAY + random.integers(0, self.days * DAY, rows),
                "delay": np.where(converts, np.rint(delay * DAY), np.nan),
                "campaign": campaign,
                "revenue": np.where(converts, value, np.nan),
                "cost": random.gamma(4, 0.25, rows),
            }
        )

    def last_week(self, seed: int, replicate: int) -> pd.DataFrame:
        """The nowcast of each campaign's last week, or of each of its days, beside what came."""
        log, as_of = self.log(seed, replicate), (FIRST_MONDAY + self.days) * DAY - 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            model = fit(
                log, click_time="click", conversion_delay="delay", categorical="campaign", value="revenue", as_of=as_of
            )
            targets = {"target_cpa": TARGET_CPA, "target_roas": TARGET_ROAS}
            cells = model.nowcast(log, [self.by, "campaign"], as_of=as_of, cost="cost", **targets)
        days = WEEK if self.by == "week" else 1
        came = log.groupby([(log.click // DAY - FIRST_MONDAY) // days, "campaign"]).revenue.agg(["count", "sum"])
        cells["final_conversions"], cells["final_value"] = came.to_numpy().T
        return cells.tail(len(CAMPAIGNS) * WEEK // days).assign(replicate=replicate)


SHOPS = (
    Shop(91, 600, 0.6, "week"),
    Shop(91, 600, 1.2, "week"),
    Shop(91, 3000, 0.6, "week"),
    Shop(91, 3000, 1.2, "day"),
    Shop(42, 3000, 1.0, "week"),
    Shop(14, 3000, 1.0, "week"),
)


def _bias(cells: pd.DataFrame, expected: pd.Series, came: pd.Series) -> str:
    errors = (expected - came).groupby(cells.replicate).sum()
    return f"{errors.sum() / came.sum():+.1%} ± {100 * errors.std() * len(errors) ** 0.5 / came.sum():.1f}"


def _row(shop: Shop, cells: pd.DataFrame) -> str:
    finals = {
        "value": cells.final_value,
        "cpa": cells.cost / cells.final_conversions,
        "roas": cells.final_value / cells.cost,
    }
    held = (
        final.between(cells[f"{name}_lower"] * (1 - 1e-9), cells[f"{name}_upper"].fillna(np.inf) * (1 + 1e-9)).mean()
        for name, final in finals.items()
    )
    figures = [
        f"{cells.pending.mean():.0f}",
        f"{cells.value.sum() / cells.final_value.sum() - 1:+.0%}",
        _bias(cells, cells.expected_value, cells.final_value),
        _bias(cells, cells.expected_value - cells.value, cells.final_value - cells.value),
        *(f"{share:.1%}" for share in held),
    ]
    return f"| {shop.days} days of {shop.daily_clicks:,} clicks, by {shop.by} | {shop.spread} | {' | '.join(figures)} |"


def _calibration(cells: pd.DataFrame) -> list[str]:
    met = {
        "CPA": (cells.p_target_cpa, cells.cost <= TARGET_CPA * cells.final_conversions),
        "ROAS": (cells.p_target_roas, cells.final_value >= TARGET_ROAS * cells.cost),
    }
    bands = (f"{low:.0%} to {high:.0%}" for low, high in pairwise(_CHANCES))
    lines = [f"| probability | {' | '.join(bands)} |", "|---" * len(_CHANCES) + "|"]
    for name, (chance, outcome) in met.items():
        band = pd.cut(chance, _CHANCES, include_lowest=True)
        said, came = (values.groupby(band, observed=False).mean() for values in (chance, outcome))
        lines.append(
            f"| {name}: said, and met | {' | '.join(f'{a:.1%}, {b:.1%}' for a, b in zip(said, came, strict=True))} |"
        )
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    print("| log | spread | pending | error: seen | expected | pending part | cover: revenue | CPA | ROAS |")
    print("|---" * 9 + "|")
    mature = []
    for shop in SHOPS:
        cells = pd.concat(
            [shop.last_week(flags.seed, replicate) for replicate in range(flags.replicates)], ignore_index=True
        )
        print(_row(shop, cells), flush=True)
        mature += [cells] if shop.days > WINDOW else []
    print("", *_calibration(pd.concat(mature, ignore_index=True)), sep="\n")


if __name__ == "__main__":
    main()
