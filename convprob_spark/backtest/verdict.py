"""The verdict of a backtest, and the rules that the kinds share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

MIN_GAIN = 1e-4
"""A log-loss must be lower by this share to count as lower. A smaller difference may be the solver's tolerance."""


@dataclass(frozen=True)
class Verdict:
    text: str
    """The first sentence gives the advice, and the others the evidence."""
    fields: Mapping[str, str | None]
    """The advice for programs, under its JSON keys: ``recommended``, or ``trust`` and ``stage``."""
    rules: Sequence[str] = ()
    """Paragraphs for the page, which say how the verdict is reached."""

    @property
    def entries(self) -> dict[str, str | None]:
        return {"verdict": self.text, **self.fields}


def fails_too_often(failed: int | pd.Series, tried: int) -> bool | pd.Series:
    """Whether the fit failed at over a quarter of the moments."""
    return 4 * failed > tried


def recommend(log_loss: pd.Series, own: str, is_better: pd.Series, is_unreliable: pd.Series) -> str:
    """Choose among settings, which index each series.

    The user's ``own`` is kept unless it is unreliable, or a reliable rival is clearly better. Then the reliable
    candidate with the lowest log-loss wins.
    """
    candidates = log_loss[~is_unreliable & (is_better | is_unreliable[own])]
    return own if candidates.empty else str(candidates.idxmin())
