"""What ``--user`` gains on the next days' clicks of Criteo's 150 advertisers. No Spark.

Prints the table of docs/accuracy.md: python -m benchmarks.history criteo_network.parquet
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import convprob_spark
from convprob_spark.durations import DAY

COVARIATES = ["c_partner", "c_device", "c_has_audience"]
WINDOW, DAYS_AHEAD = 30, 3
MOMENTS = (30, 43, 56, 70)
"""Days since the first click. The days after the last of them are the latest whose labels are final."""


def read_log(path: str) -> pd.DataFrame:
    """The source has each click's date and its true delay. As a delay, a sale is known only once it has surely come."""
    log = pd.read_parquet(path, columns=["click", "sale", "user", *COVARIATES])
    log = log.astype(dict.fromkeys(COVARIATES, "category"))
    return log.assign(delay=(log.pop("sale") - log.click).astype(float), day=(log.click - log.click.min()) // DAY)


def next_days(log: pd.DataFrame, today: int, user: str | None) -> dict[str, float]:
    """Fit as of the end of ``today``, and add up the log-loss of the next days' clicks."""
    log, as_of = log[log.day <= today + DAYS_AHEAD], int(log.click.min()) + (today + 1) * DAY - 1
    names = {"click_time": "click", "conversion_delay": "delay", "categorical": COVARIATES, "user": user}
    model = convprob_spark.fit(log, **names, window=f"{WINDOW}d", as_of=as_of)
    scored, soon, converted = model.score(log, as_of=as_of), log.day > today, log.delay <= WINDOW * DAY

    def loss(p: pd.Series | float) -> pd.Series:
        return pd.Series(-np.log(np.where(converted, p, 1 - p)), log.index)[soon]

    losses, returns = loss(scored.p_conversion), (log.day > log.groupby("user").day.transform("min"))[soon]
    return {
        "clicks": len(losses),
        "loss": losses.sum(),
        "constant": loss(converted[~soon].mean()).sum(),
        "returning": returns.sum(),
        "returning_loss": losses[returns].sum(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    log = read_log(parser.parse_args().log)
    warnings.simplefilter("ignore", UserWarning)
    print("| fit | log-loss | gain | gain at each moment | log-loss of returning users |")
    print("|---|---|---|---|---|")
    for name, user in (("without `--user`", None), ("with `--user`", "user")):
        moments = pd.DataFrame([next_days(log, today, user) for today in MOMENTS])
        total, each = moments.sum(), ", ".join(f"{gain:.1%}" for gain in 1 - moments.loss / moments.constant)
        cells = f"{total.loss / total.clicks:.4f}", f"{1 - total.loss / total.constant:.1%}", each
        returning = total.returning_loss / total.returning
        print(f"| {name} | {' | '.join(cells)} | {returning:.4f} |", flush=True)
    print(f"\n{total.clicks:,.0f} clicks, of which {total.returning / total.clicks:.1%} are by returning users.")


if __name__ == "__main__":
    main()
