"""How well the approximate intervals of wide models cover, on simulated logs: python -m benchmarks.wide."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import convprob_spark
from convprob_spark.durations import DAY

CLICKS, GRADED = 600_000, 50_000
DESIGNS = {
    "one column of 20,000 levels": {"page": 20_000},
    "two crossed columns of 10,000": {"page": 10_000, "keyword": 10_000},
    "12,000 pages in 6,000 sections in 2,000 sites": {"page": 12_000, "section": 6000, "site": 2000},
}


def _log(levels: dict[str, int], days: int, seed: int) -> pd.DataFrame:
    """Each column's effects have a standard deviation of 0.5, and its commonest level is 30 times its rarest."""
    random = np.random.default_rng(seed)

    def draw(count: int) -> np.ndarray:
        shares = np.geomspace(30, 1, count)
        return random.choice(count, CLICKS + GRADED, p=shares / shares.sum())

    page = draw(levels["page"])
    codes = {
        name: draw(count) if name == "keyword" else page * count // levels["page"] for name, count in levels.items()
    }
    log = pd.DataFrame(codes).assign(price=random.normal(size=len(page)))
    log["p"] = expit(-1.5 - 0.3 * log.price + sum(random.normal(0, 0.5, n)[log[name]] for name, n in levels.items()))
    delay = random.exponential(4 * DAY, len(log)).round()
    log["click"] = 1_700_000_000 + random.integers(0, days * DAY, len(log))
    return log.assign(sale=(log.click + delay).where(random.random(len(log)) < log.p))


def _trial(levels: dict[str, int], days: int, terms: str, seed: int) -> tuple[int, float]:
    log = _log(levels, days, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        roles = {"numeric": "price", "categorical": list(levels), "min_count": 1, "terms": terms}
        model = convprob_spark.fit(log[:CLICKS], click_time="click", conversion_time="sale", **roles)
    scored = model.score(log[CLICKS:].drop(columns="sale"))
    return len(model.summary.to_dict()["coefficients"]), scored.p.between(scored.p_lower, scored.p_upper).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    print("| log | coefficients | 60 days | 60 days, `--terms auto` | 10 days |\n|---|---|---|---|---|")
    for name, levels in DESIGNS.items():
        trials = [_trial(levels, *case, seed) for case in ((60, "linear"), (60, "auto"), (10, "linear"))]
        print(f"| {name} | {trials[0][0]:,} | {' | '.join(f'{cover:.1%}' for _, cover in trials)} |", flush=True)


if __name__ == "__main__":
    main()
