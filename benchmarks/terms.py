"""``--terms auto`` beside the linear model, on simulated logs: python -m benchmarks.terms [REPLICATES]."""

import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, rel_entr

import convprob_spark
from convprob_spark.durations import DAY
from convprob_spark.serving import Scorer

_CLICKS = 20_000
_NUMERIC, _CATEGORICAL = ["price", "visits", "noise"], ["campaign", "device", "site"]


def _log(seed: int, is_planted: bool) -> pd.DataFrame:
    """What is planted is a hump in the price, and an interaction of the campaign with the device."""
    random = np.random.default_rng(seed)
    price, noise, visits = *random.normal(size=(2, _CLICKS)), random.poisson(3, _CLICKS)
    campaign, device, site = (random.integers(0, levels, _CLICKS) for levels in (6, 2, 50))
    eta = -2 - 0.3 * price + 0.1 * visits + 0.15 * campaign + 0.3 * device + 0.3 * np.sin(site)
    p = expit(eta + is_planted * (np.exp(-2 * price**2) + 0.8 * device * (campaign % 3 - 1)))
    click = 1_700_000_000 + random.integers(0, 60 * DAY, _CLICKS)
    sale = np.where(random.random(_CLICKS) < p, click + random.exponential(3 * DAY, _CLICKS).round(), np.nan)
    columns = price, visits, noise, *(codes.astype(str) for codes in (campaign, device, site))
    return pd.DataFrame(dict(zip(_NUMERIC + _CATEGORICAL, columns, strict=True))).assign(click=click, sale=sale, p=p)


def _microseconds(model: convprob_spark.Model, log: pd.DataFrame) -> float:
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model")
        predict = Scorer.load(f"{folder}/model").predict
    clicks, taken = log[_NUMERIC + _CATEGORICAL].head(1000).to_dict("records"), []
    for _ in range(5):
        started = time.process_time()
        for click in clicks:
            predict(click)
        taken.append(time.process_time() - started)
    return float(np.median(taken)) / len(clicks) * 1e6


def _trials(replicates: int) -> Iterator[dict[str, Any]]:
    for name in "linear", "planted":
        new = _log(replicates, name == "planted")
        for seed in range(replicates):
            log = _log(seed, name == "planted")
            for terms in "linear", "auto":
                roles: dict[str, Any] = {"numeric": _NUMERIC, "categorical": _CATEGORICAL}
                model = convprob_spark.fit(log, click_time="click", conversion_time="sale", terms=terms, **roles)
                scored, summary = model.score(new[_NUMERIC + _CATEGORICAL]), model.summary.to_dict()
                kept = {curve["column"] for curve in summary["curves"]}
                kept |= {":".join(pairs["columns"]) for pairs in summary["interactions"]}
                planted = {"price", "campaign:device"} if name == "planted" else set()
                p = scored.p_conversion
                yield {
                    "log": name,
                    "terms": terms,
                    "planted terms found": len(kept & planted),
                    "other terms kept": len(kept - planted),
                    "excess log-loss": (rel_entr(new.p, p) + rel_entr(1 - new.p, 1 - p)).mean(),
                    "predicted over true": p.mean() / new.p.mean(),
                    "coverage": new.p.between(scored.p_lower, scored.p_upper).mean(),
                    "predict, µs": _microseconds(model, new),
                }


if __name__ == "__main__":
    trials = pd.DataFrame(_trials(int(sys.argv[1]) if len(sys.argv) > 1 else 20))
    print(trials.groupby(["log", "terms"], sort=False).mean().round(4).to_string())
