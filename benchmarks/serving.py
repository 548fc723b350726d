"""Times ``Scorer`` in this process: python -m benchmarks.serving MODEL SCORES. Prints JSON."""

import json
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow.dataset as ds

from benchmarks.layout import CATEGORICAL, NUMERIC
from convprob_spark.serving import Scorer

_CLICKS = 20_000
_ROUNDS = 5


def _seconds(work: Callable[[], object]) -> float:
    """The median of a few rounds."""
    taken = []
    for _ in range(_ROUNDS):
        started = time.perf_counter()
        work()
        taken.append(time.perf_counter() - started)
    return statistics.median(taken)


def main(model: str, scores: str) -> None:
    """``scores`` is the output of ``convprob score``, so it has both the clicks and the right answers."""
    scorer, scored = Scorer.load(model), ds.dataset(scores).to_table()
    table, expected = scored.select(NUMERIC + CATEGORICAL), scored["p_conversion"].to_numpy()
    typed = table.slice(0, _CLICKS).to_pylist()
    dicts = {
        "numbers as numbers": typed,
        "numbers as text": [{key: "" if value is None else str(value) for key, value in c.items()} for c in typed],
        "missing values left out, 20 other keys": [
            {key: value for key, value in click.items() if value is not None} | {f"other{j}": j for j in range(20)}
            for click in typed
        ],
    }
    frame = table.to_pandas()
    batches = {
        "an Arrow table": table,
        "a pandas frame": frame,
        "a pandas frame, text as objects": frame.astype(dict.fromkeys(CATEGORICAL, object)),
    }

    def one_by_one(clicks: list[dict[str, object]]) -> list[float]:
        return [scorer.predict(click) for click in clicks]

    calls = {f"`predict`: {name}": partial(one_by_one, clicks) for name, clicks in dicts.items()}
    calls |= {f"`predict_batch`: {name}": partial(scorer.predict_batch, data) for name, data in batches.items()}
    results = {}
    for name, call in calls.items():
        p = np.asarray(call())
        results[name] = {"seconds": _seconds(call) / len(p), "gap": float(np.abs(p - expected[: len(p)]).max())}
    print(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
