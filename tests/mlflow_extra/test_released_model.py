"""A model that commit a1179c2 logged. These tests are never edited.

The stored copy lacks ``code/``, so it is loaded with today's package, as it is in any process that has imported that.
"""

import json
import shutil

import mlflow
import pandas as pd
from numpy.testing import assert_allclose
from support import PROJECT

from convprob_spark.mlflow import log_model

RELEASE = PROJECT / "tests/pinned/a1179c2"
RUN = json.loads((RELEASE / "mlflow-run.json").read_text())


def test_the_logged_model_loads_and_gives_the_same_scores(tmp_path):
    folder = shutil.copytree(RELEASE / "mlflow-model", tmp_path / "model")
    (folder / "code").mkdir()
    scores = mlflow.pyfunc.load_model(str(folder)).predict(pd.read_csv(RELEASE / "log.csv").tail(5))
    assert list(scores) == ["p_conversion", "expected_value"]
    for name, expected in RUN["scores"].items():
        assert_allclose(scores[name], expected, rtol=1e-12)


def test_a_run_has_the_same_parameters_and_metrics():
    run = mlflow.get_run(log_model(RELEASE / "models/value").run_id).data
    assert run.params.items() >= RUN["params"].items()
    assert_allclose([run.metrics[name] for name in RUN["metrics"]], list(RUN["metrics"].values()), rtol=1e-12)
