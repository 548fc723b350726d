"""Whether two fits say the same of the same clicks. Computed here from the coefficients, not by the product."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.dataset as ds
from scipy.special import expit

from benchmarks.layout import CATEGORICAL, GAPPED, MISSING, NUMERIC
from benchmarks.logs import Fit

SAME = 1e-6
"""The most that two of our own fits may differ in a probability."""
_PROBE_ROWS = 100_000


def probe(log: Path) -> pd.DataFrame:
    return ds.dataset(log).head(_PROBE_ROWS).to_pandas()


def probabilities(clicks: pd.DataFrame, terms: dict[str, float], fill: dict[str, float] | None = None) -> pd.Series:
    """``fill`` is what stands in for a missing number. The rivals use 0."""
    eta = terms["(intercept)"] + sum(terms[name] * clicks[name].fillna((fill or {}).get(name, 0)) for name in NUMERIC)
    eta += sum(terms[f"{name}={MISSING}"] * clicks[name].isna() for name in GAPPED)
    eta += sum((f"{name}=" + clicks[name].fillna(MISSING)).map(terms).fillna(0) for name in CATEGORICAL)
    return expit(eta)


def ours(clicks: pd.DataFrame, fit: Fit, key: str = "estimate") -> pd.Series:
    numerics = json.loads((fit.model / "fit" / "part-00000.json").read_text())["numerics"]
    terms = {entry["term"]: entry[key] for entry in fit.summary["coefficients"]}
    return probabilities(clicks, terms, {numeric["name"]: numeric["mean"] for numeric in numerics})


def gap(one: pd.Series, other: pd.Series, most: float, what: str) -> str:
    """The largest difference in probability. A run whose fits disagree has timed nothing worth reporting."""
    largest = float(np.abs(one - other).max(skipna=False))
    if not largest <= most:
        raise SystemExit(f"{what}: probabilities differ by {largest:.2g}, and at most {most:g} was expected.")
    return f"{largest:.0e}"
