"""What ``--half-life`` gains on a log whose rate shifts, and what it costs on a steady one. No Spark.

Prints the table of docs/accuracy.md: python -m benchmarks.drift
"""

import argparse

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.local import SIMULATED, events_of, fit_events, simulated_log
from convprob_spark.durations import DAY, MICROS
from convprob_spark.model.predict import score_batch
from convprob_spark.settings import Settings
from convprob_spark.simulate.population import Population

DAYS, DAILY, SHIFT_DAY = 60, 1500, 45
HALF_LIVES = (None, 14, 7, 3)


def halved(log: pd.DataFrame) -> pd.DataFrame:
    """The same log, with half of the conversions gone from the shift on."""
    late = log.click >= SHIFT_DAY * DAY
    lost = late & (np.arange(len(log)) % 2 == 0)
    return log.assign(delay=log.delay.mask(lost), true_probability=log.true_probability / (1 + late))


def next_day(log: pd.DataFrame, half_life: int | None) -> dict[str, float]:
    """A default fit as of the end of day ``DAYS``, graded on the clicks of the day after."""
    settings, past = Settings(half_life=half_life and half_life * DAY), log.click < DAYS * DAY
    model = fit_events(events_of(log[past], SIMULATED), SIMULATED, DAYS * DAY * MICROS - 1, settings)
    found = pa.RecordBatch.from_struct_array(score_batch(model, events_of(log[~past], SIMULATED), None)).to_pandas()
    p, truth, converted = found.p_conversion, log.true_probability[~past].to_numpy(), log.delay[~past].notna()
    return {
        "loss": -np.log(np.where(converted, p, 1 - p)).mean(),
        "ratio": p.sum() / truth.sum(),
        "coverage": ((found.p_lower <= truth) & (truth <= found.p_upper)).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    population, rows = Population(span=(DAYS + 1) * DAY), []
    for replicate in range(flags.replicates):
        steady = simulated_log(population, flags.seed, replicate, (DAYS + 1) * DAILY)
        for kind, log in (("shifted", halved(steady)), ("steady", steady)):
            rows += [{"log": kind, "days": days or 0, **next_day(log, days)} for days in HALF_LIVES]

    groups = pd.DataFrame(rows).groupby(["days", "log"])
    means, errors = groups.mean(), groups.sem()
    print("| half-life | shifted: log-loss | predicted over true | steady: log-loss | coverage |")
    print("|---|---|---|---|---|")
    for days in HALF_LIVES:
        shifted, steady = (means.loc[days or 0, kind] for kind in ("shifted", "steady"))
        coverage = f"{steady.coverage:.1%} ± {100 * errors.coverage[days or 0, 'steady']:.1f}"
        cells = f"{shifted.loss:.4f}", f"{shifted.ratio:.2f}", f"{steady.loss:.4f}", coverage
        print(f"| {f'{days}d' if days else 'none'} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
