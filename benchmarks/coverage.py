"""How often the nowcast's bounds hold the final count of each of the last seven days. No Spark.

Prints the tables of docs/nowcast.md: python -m benchmarks.coverage [--criteo FILE]
"""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.local import SIMULATED, events_of, fit_events, simulated_log
from convprob_spark.design.columns import Columns
from convprob_spark.durations import DAY, MICROS
from convprob_spark.evaluate.population import DELAYS, Population
from convprob_spark.model.nowcast import Total, batch_sums, conclude, pending_bounds
from convprob_spark.settings import Settings

WEEK = 7
LOGS = ((60, 150), (60, 1500), (14, 1500))
"""Days, and clicks a day."""


def last_week(log: pd.DataFrame, columns: Columns, today: int) -> pd.DataFrame:
    """A default fit and its nowcast as of the start of day ``today``. ``click`` and ``delay`` are seconds."""
    as_of, settings = today * DAY * MICROS - 1, Settings()
    log = log[log.click < today * DAY]
    events = events_of(log, columns)
    model = fit_events(events, columns, as_of, settings)

    age = np.minimum(today - 1 - log.click.to_numpy() // DAY, WEEK)
    sums = batch_sums(model, events, as_of, age, WEEK + 1, with_gradient=True)[:WEEK]
    days, total = pd.DataFrame(conclude(model, sums)), sums.toarray().T
    days["final"] = np.bincount(age, log.delay.between(0, settings.window), WEEK + 1)[:WEEK]
    days["covered"] = days.final.between(days.expected_lower, days.expected_upper)
    by_chance = pending_bounds(total[Total.PENDING], total[Total.CHANCE], total[Total.WAITING])
    days["by_chance"] = (days.final - days.conversions).between(*by_chance)
    return days


def _row(name: str, weeks: list[pd.DataFrame]) -> str:
    days = pd.concat(weeks)
    error = np.std([week.covered.mean() for week in weeks], ddof=1) / len(weeks) ** 0.5
    cells = [
        f"{days.pending.mean():.1f}",
        f"{days.covered.mean():.1%} ± {100 * error:.1f}",
        f"{(days.final < days.expected_lower).mean():.1%} / {(days.final > days.expected_upper).mean():.1%}",
        f"{days.by_chance.mean():.1%}",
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
    print("| log | pending a day | coverage | under / over | chance alone | error: seen | error: expected |")
    print("|---|---|---|---|---|---|---|")
    for line in criteo(flags.criteo) if flags.criteo else simulated(flags.replicates, flags.seed):
        print(line, flush=True)


if __name__ == "__main__":
    main()
