"""Verdicts and lifts on simulated shops in which something has changed.

python -m benchmarks.changes [LOGS]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import convprob_spark

END = pd.Timestamp("2025-06-02")
"""A Monday's midnight. The simulation counts days from it, so the past is negative."""
AS_OF = END - pd.Timedelta(seconds=1)
TARGET_CPA, WINDOW = 22.0, 30
Random = np.random.Generator


def campaign(
    random: Random,
    name: str,
    days: float = 56,
    daily: int = 500,
    rate: float = 0.06,
    late: float = 0.5,
    mean: float = 5,
) -> pd.DataFrame:
    """A share ``late`` of the orders takes ``mean`` days, and the rest half an hour. The log has those ``known``."""
    click = np.sort(random.uniform(-days, 0, round(days * daily)))
    converts, is_late = random.random((2, len(click))) < [[rate], [late]]
    delay = np.where(is_late, mean, 0.02) * random.standard_exponential(len(click))
    order = np.where(converts & (delay <= WINDOW), click + delay, np.nan)
    value = random.gamma(4, 20, len(click))
    return pd.DataFrame({"campaign": name, "click": click, "order": order, "known": order, "value": value})


def shop(random: Random, **ours: Any) -> pd.DataFrame:
    """The campaign that is judged is called "ours"."""
    others = campaign(random, "quick", late=0.25, mean=2), campaign(random, "slow", late=0.8, mean=7)
    return pd.concat([*others, campaign(random, "ours", **ours)], ignore_index=True)


def shift(random: Random, factor: float = 0.4, days: float = 7) -> pd.DataFrame:
    log = shop(random, rate=0.06 * max(factor, 1))
    kept = np.where(log.click > -days, factor, 1) / max(factor, 1)
    log.loc[(log.campaign == "ours") & (random.random(len(log)) > kept), ["order", "known"]] = np.nan
    return log


def outage(random: Random, start: float = -5, end: float = -2, only: str | None = None) -> pd.DataFrame:
    log = shop(random)
    is_lost = (log.order >= start) & (log.order < end) & ((log.campaign == only) | (only is None))
    return log.assign(known=log.known.mask(is_lost))


def lag(random: Random, mean: float = 2.5) -> pd.DataFrame:
    log = shop(random)
    return log.assign(known=log.order + mean * random.standard_exponential(len(log)))


def sale(random: Random, days: float = 3) -> pd.DataFrame:
    """Half of those who would have ordered later order now, and the sale's own clicks bring instant orders."""
    log = shop(random)
    draw, earliest = random.random((3, len(log))), log.click.clip(lower=-days)
    order = log.order.mask((log.order > 0) & (draw[0] < 0.5), earliest * draw[1])
    order = order.mask(order.isna() & (log.click > -days) & (draw[2] < 0.08), log.click + 0.01)
    return log.assign(order=order, known=order)


def ab_test(random: Random, days: float, mean: float, late: float = 1.0, rate: float = 0.06) -> pd.DataFrame:
    """The control's orders take three days."""
    control = campaign(random, "control", days, late=late, mean=3)
    return pd.concat([control, campaign(random, "ours", days, rate=rate, late=late, mean=mean)], ignore_index=True)


def moment(days: Any) -> Any:
    return END + pd.to_timedelta(np.round(days * 86400), "s")


def exported(log: pd.DataFrame) -> pd.DataFrame:
    """The log as a user has it at the as-of."""
    seen = log.where(log.known < 0)
    times = {"click": moment(log.click), "order": moment(seen.order), "known": moment(seen.known)}
    return log.assign(**times, value=seen.value, cost=1.0)


def fit(log: pd.DataFrame, **options: Any) -> convprob_spark.Model:
    options = {"categorical": "campaign", "as_of": AS_OF} | options
    return convprob_spark.fit(exported(log), click_time="click", conversion_time="order", **options)


def last_week(log: pd.DataFrame, **options: Any) -> pd.Series:
    """Our campaign's row of the nowcast, and the orders that its clicks really brought."""
    rows = fit(log, **options).nowcast(
        exported(log), ["week", "campaign"], as_of=AS_OF, cost="cost", target_cpa=TARGET_CPA
    )
    row = rows[rows.campaign == "ours"].iloc[-1].copy()
    row["came"] = log.order[(log.campaign == "ours") & (log.click >= -7)].count()
    return row


def lift(log: pd.DataFrame, **options: Any) -> pd.Series:
    rows = fit(log, **options).nowcast(exported(log), "campaign", baseline="control", as_of=AS_OF)
    return rows.set_index("campaign").loc["ours"]


DECLARED = pd.DataFrame({"start": [moment(-5)], "end": [moment(-2)]})
SITUATIONS: dict[str, tuple[Callable[[Random], pd.DataFrame], dict[str, Any]]] = {
    "nothing": (shop, {}),
    "the rate fell by 60% a week ago": (shift, {}),
    "the rate doubled three days ago": (lambda random: shift(random, 2, 3), {}),
    "a slow launch, three days old": (lambda random: shop(random, days=3, daily=1000, late=0.8, mean=7), {}),
    "a quick, poor launch": (lambda random: shop(random, days=3, daily=1000, rate=0.03, late=0.15, mean=2), {}),
    "a sale of three days": (sale, {}),
    "an outage of three days": (outage, {}),
    "the same, declared": (outage, {"outages": DECLARED}),
    "one campaign's outage, still going on": (lambda random: outage(random, -3, 0, "ours"), {}),
    "a feed that lags by 2.5 days": (lag, {}),
    "the same, with `--known-time`": (lag, {"known_time": "known"}),
}


def _print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main(logs: int) -> None:
    warnings.simplefilter("ignore")
    _print_row("what changed", "wrong", "right", "withheld", "coverage", "expected over actual")
    for name, (simulate, options) in SITUATIONS.items():
        rows = pd.DataFrame([last_week(simulate(np.random.default_rng(seed)), **options) for seed in range(logs)])
        is_called, is_met = rows.verdict.isin(["on target", "off target"]), rows.came * TARGET_CPA >= rows.cost
        is_right, is_withheld = (rows.verdict == "on target") == is_met, rows.verdict == "withheld"
        holds = rows.came.between(rows.expected_lower, rows.expected_upper)
        shares = (f"{each.mean():.0%}" for each in (is_called & ~is_right, is_called & is_right, is_withheld, holds))
        _print_row(name, *shares, f"{rows.expected_conversions.sum() / rows.came.sum():.2f}")
    _print_row("day", "a winner is called", "coverage", "median width")
    for days in (3, 7, 14, 30, 60):
        cases = [(mean, late) for mean in (1, 9) for late in (1.0, 0.5)]
        tests = [(seed, *cases[seed % 4]) for seed in range(2 * logs)]
        # The slower variant's rate is raised by what the window cuts off, so that the two rates are equal.
        rates = [0.06 / (1 - late * np.exp(-WINDOW / mean)) for _, mean, late in tests]
        drawn = (
            ab_test(np.random.default_rng([days, s]), days, m, late, r)
            for (s, m, late), r in zip(tests, rates, strict=True)
        )
        rows = pd.DataFrame(map(lift, drawn))
        shares = (rows.p_better - 0.5).abs() >= 0.475, (rows.lift_lower <= 0) & (rows.lift_upper >= 0)
        _print_row(
            days, *(f"{each.mean():.1%}" for each in shares), f"{(rows.lift_upper - rows.lift_lower).median():.2f}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 60)
