"""``--terms auto`` beside LightGBM on a real log: python -m benchmarks.boosting criteo_network.parquet.

The log has ``click`` and ``sale`` in epoch seconds, numbers named ``n_*`` and categories named ``c_*``.
"""

import argparse
import time
import warnings
from collections.abc import Callable

import lightgbm
import numpy as np
import pandas as pd
from sklearn.metrics import log_loss, roc_auc_score

import convprob_spark
from convprob_spark.durations import DAY

_WINDOW = 30 * DAY


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("--days", type=int, default=39, help="how many are fitted; the next two are graded")
    parser.add_argument("--without", nargs="*", default=["c_audience"], help="covariates to leave out")
    parser.add_argument("--repeats", type=int, default=3)
    flags = parser.parse_args()

    log = pd.read_parquet(flags.log).drop(columns=flags.without).astype({"sale": float})
    numeric, categorical = ([name for name in log if name.startswith(prefix)] for prefix in ("n_", "c_"))
    log = log.astype(dict.fromkeys(categorical, "category"))
    as_of = (log.click.min() // DAY + flags.days) * DAY - 1
    past, later = log[log.click <= as_of], log[log.click.between(as_of + 1, as_of + 2 * DAY)]
    final, features = later.sale - later.click <= _WINDOW, [*numeric, *categorical]

    def ours(terms: str) -> Callable[[], np.ndarray]:
        roles = {"click_time": "click", "conversion_time": "sale", "numeric": numeric, "categorical": categorical}
        model = convprob_spark.fit(past, **roles, as_of=as_of, terms=terms)
        return lambda: model.score(later[features]).p_conversion.to_numpy()

    def boosted() -> Callable[[], np.ndarray]:
        seen = past.sale <= np.minimum(past.click + _WINDOW, as_of)
        settings = {"objective": "binary", "num_leaves": 63, "verbose": -1, "seed": 0}
        booster = lightgbm.train(settings, lightgbm.Dataset(past[features], seen), num_boost_round=100)
        return lambda: booster.predict(later[features])

    fits = {"linear": lambda: ours("linear"), "`--terms auto`": lambda: ours("auto"), "LightGBM": boosted}
    seconds, predictors = {name: [] for name in fits}, {}
    warnings.simplefilter("ignore", UserWarning)
    for _ in range(flags.repeats):
        for name, fit in fits.items():
            started = time.perf_counter()
            predictors[name] = fit()
            seconds[name].append(time.perf_counter() - started)

    print(f"{len(past):,} clicks fitted, and {len(later):,} graded.\n")
    print("| model | log-loss | AUC | predicted over actual | seconds to fit |\n|---|---|---|---|---|")
    print(f"| a constant | {log_loss(final, np.full(len(final), final.mean())):.4f} | | | |")
    for name, predict in predictors.items():
        p, taken = predict(), seconds[name]
        grades = f"{log_loss(final, p):.4f} | {roc_auc_score(final, p):.3f} | {p.mean() / final.mean():.2f}"
        print(f"| {name} | {grades} | {np.median(taken):.0f} ({min(taken):.0f} to {max(taken):.0f}) |")


if __name__ == "__main__":
    main()
