"""A saved model of format 3 that was fitted under last-click attribution."""

from pathlib import Path

import pandas as pd
import pytest

import convprob_spark


def test_it_keeps_its_rule_and_its_clicks_in_play():
    model = convprob_spark.load(Path(__file__).parent / "last-click")
    times = pd.date_range("2024-03-01 12:30", periods=4)
    clicks = pd.DataFrame({"id": [1, 1, 2, 3], "time": times, "campaign": ["brand", "display"] * 2})
    scored = model.score(clicks, conversions=clicks[3:])
    assert list(scored.p_pending) == pytest.approx([0.0, 0.1116561677, 0.3875559308, 0.0])
