"""How often the nowcast's bounds hold the final count of each of the last seven days. No Spark.

Prints the tables of docs/nowcast.md: python -m benchmarks.coverage [--criteo FILE]
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.local import SIMULATED, simulated_log
from convprob_spark import fit
from convprob_spark.durations import DAY
from convprob_spark.events.columns.raw import Columns
from convprob_spark.settings import Settings
from convprob_spark.simulate.population import DELAYS, Population

WEEK = 7
LOGS = ((60, 150), (60, 1500), (14, 1500))
"""Days, and clicks a day."""


def last_week(log: pd.DataFrame, columns: Columns, today: int) -> pd.DataFrame:
    """A default fit and its nowcast as of the start of day ``today``. ``click`` and ``delay`` are seconds."""
    log = log.loc[log.click < today * DAY, ["click", "delay", *columns.numeric, *columns.categorical]]
    covariates = {"numeric": columns.numeric, "categorical": columns.categorical}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model = fit(log, click_time="click", conversion_delay="delay", as_of=today * DAY - 1, **covariates)
        days = model.nowcast(log, as_of=today * DAY - 1)
    days["final"] = log.delay.between(0, Settings().window).groupby(log.click // DAY).sum().to_numpy()
    days["covered"] = days.final.between(days.expected_lower, days.expected_upper)
    return days[-WEEK:]


def _row(name: str, weeks: list[pd.DataFrame]) -> str:
    days = pd.concat(weeks)
    error = np.std([week.covered.mean() for week in weeks], ddof=1) / len(weeks) ** 0.5
    cells = [
        f"{days.pending.mean():.1f}",
        f"{days.covered.mean():.1%} ± {100 * error:.1f}",
        f"{(days.final < days.expected_lower).mean():.1%} / {(days.final > days.expected_upper).mean():.1%}",
        f"{(days.expected_upper - days.expected_lower).sum() / days.pending.sum():.2f}",
        *(f"{days[count].sum() / days.final.sum() - 1:+.1%}" for count in ("conversions", "expected_conversions")),
    ]
    return f"| {name} | {' | '.join(cells)} |"


def simulated(replicates: int, seed: int) -> Iterator[str]:
    for days, daily in LOGS:
        for delays in DELAYS:
            population = Population(delays, span=days * DAY)
            logs = (simulated_log(population, seed, replicate, days * daily) for replicate in range(replicates))
            weeks = [last_week(log, SIMULATED, days) for log in logs]
            yield _row(f"{days} days of {daily:,} clicks, {delays}", weeks)


def criteo(path: str) -> Iterator[str]:
    """As of each midnight UTC that has a week of clicks before it, with the covariates of conf/criteo-search.toml."""
    log = pd.read_csv(path)
    log = log.assign(click=log.click_timestamp, delay=log.time_delay_for_conversion.where(lambda delay: delay >= 0))
    days = range(log.click.min() // DAY + WEEK + 1, log.click.max() // DAY + 1)
    weeks = [last_week(log, Columns((), ("device_type", "prod_category1")), day) for day in days]
    yield _row(f"Criteo, {len(weeks)} midnights", weeks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--criteo", metavar="FILE", help="measure on this Criteo Sponsored Search log instead")
    flags = parser.parse_args()
    print("| log | pending a day | coverage | under / over | width | error: seen | error: expected |")
    print("|---|---|---|---|---|---|---|")
    for line in criteo(flags.criteo) if flags.criteo else simulated(flags.replicates, flags.seed):
        print(line, flush=True)


if __name__ == "__main__":
    main()
