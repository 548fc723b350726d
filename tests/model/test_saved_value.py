"""A saved model of format 3 that was fitted with a value."""

from pathlib import Path

import pandas as pd
import pytest

import convprob_spark


def test_it_keeps_its_expected_values():
    model = convprob_spark.load(Path(__file__).parent / "value")
    scored = model.score(pd.DataFrame({"price": [50, 30, None], "campaign": ["a", "b", "new"]}))
    assert list(scored.expected_value) == pytest.approx([13.63042448, 50.99385902, 13.64889676])
    assert model.summary.to_dict()["value"]["total"] == pytest.approx(59508.1)
