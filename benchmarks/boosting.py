"""``--terms auto`` beside LightGBM on a real log: python -m benchmarks.boosting criteo_network.parquet.

The log has ``click`` and ``sale`` in epoch seconds, numbers named ``n_*`` and categories named ``c_*``. Each fit is a
whole process that reads the same Parquet file and saves its model.
"""

import argparse
import json
import tempfile
from functools import partial
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from sklearn.metrics import log_loss, roc_auc_score

import convprob_spark
from benchmarks.measure import Run, run_module
from benchmarks.tables import in_turns, ratio, spread
from convprob_spark.durations import DAY

_WINDOW = 30 * DAY
_RIVAL = "LightGBM"
_TERMS = {"linear": "linear", "`--terms auto`": "auto"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("--days", type=int, default=39, help="how many are fitted; the next two are graded")
    parser.add_argument("--without", nargs="*", default=["c_audience"], help="covariates to leave out")
    parser.add_argument("--repeats", type=int, default=3)
    flags = parser.parse_args()

    log = pd.read_parquet(flags.log).drop(columns=flags.without).astype({"sale": float})
    numeric, categorical = ([name for name in log if name.startswith(prefix)] for prefix in ("n_", "c_"))
    as_of = (log.click.min() // DAY + flags.days) * DAY - 1
    past, later = log[log.click <= as_of], log[log.click.between(as_of + 1, as_of + 2 * DAY)]
    final, features = later.sale - later.click <= _WINDOW, [*numeric, *categorical]

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        source, trees = folder / "past.parquet", folder / "trees.txt"
        past[["click", "sale", *features]].to_parquet(source, index=False)
        ours = (
            *("fit", "--input", source, "--click-time", "click", "--conversion-time", "sale", "--as-of", as_of),
            *("--numeric", ",".join(numeric), "--categorical", ",".join(categorical)),
            *("--engine", "local", "--overwrite", "--json"),
        )
        jobs = {
            name: partial(run_module, "convprob_spark", *ours, "--terms", terms, "--output", folder / terms)
            for name, terms in _TERMS.items()
        }
        jobs[_RIVAL] = partial(run_module, "benchmarks.rival_lightgbm", source, as_of, _WINDOW, trees)
        runs = in_turns(jobs, flags.repeats)

        clicks = later[features]
        scores = {
            name: convprob_spark.load(folder / terms).score(clicks).p_conversion for name, terms in _TERMS.items()
        }
        booster = lightgbm.Booster(model_file=trees)
        scores[_RIVAL] = booster.predict(clicks.astype(dict.fromkeys(categorical, "category")))

    print(f"{len(past):,} clicks fitted, and {len(later):,} graded.\n")
    print("| model | log-loss | AUC | predicted over actual | coefficients | passes | seconds | over LightGBM's |")
    print("|---" * 8 + "|")
    print(f"| a constant | {log_loss(final, np.full(len(final), final.mean())):.4f} |" + " |" * 6)
    for name, p in scores.items():
        grades = f"{log_loss(final, p):.4f} | {roc_auc_score(final, p):.3f} | {p.mean() / final.mean():.2f}"
        print(f"| {name} | {grades} | {_costs(runs[name], runs[_RIVAL])} |")


def _costs(runs: list[Run], rival: list[Run]) -> str:
    seconds = spread(run.seconds for run in runs)
    if runs is rival:
        return f"| | {seconds} |"
    summary = json.loads(runs[-1].stdout)
    return f"{len(summary['coefficients']):,} | {summary['passes']} | {seconds} | {ratio(runs, rival)}"


if __name__ == "__main__":
    main()
