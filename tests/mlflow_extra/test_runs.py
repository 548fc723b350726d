"""What ``log_model`` leaves in the store."""

import json
from pathlib import Path

import mlflow
import pandas as pd
import pytest
from examples import run_examples
from mlflow.artifacts import download_artifacts, load_dict, load_text
from numpy.testing import assert_allclose
from support import PROJECT

from convprob_spark import InputError
from convprob_spark.mlflow import log_model
from convprob_spark.serving import Scorer

RELEASE = PROJECT / "tests/model/format-1"


def test_the_run_has_the_settings_the_metrics_and_the_report(info, model):
    run, summary = mlflow.get_run(info.run_id), model.summary.to_dict()
    assert run.info.status == "FINISHED" and mlflow.active_run() is None
    params = {"numeric": '["price", "visits"]', "l2": "2.0", "window": "30d", "as_of": summary["as_of"]}
    assert params.items() <= run.data.params.items()
    names = "clicks", "conversions", "naive_rate", "passes", "expected_conversions", "adjusted_rate"
    assert run.data.metrics == {name: summary[name] for name in names} | {
        "coefficients": len(summary["coefficients"]),
        "warnings": len(summary["warnings"]),
        "set_aside": 0,
        "median_delay_seconds": summary["delay"]["median_seconds"],
        "total_value": summary["value"]["total"],
        "mean_value": summary["value"]["mean"],
    }
    assert all(f"`{name}`" in (PROJECT / "docs/mlflow.md").read_text() for name in run.data.metrics)
    assert load_dict(f"{run.info.artifact_uri}/convprob/summary.json") == summary
    assert f"{summary['adjusted_rate']:.3%}" in load_text(f"{run.info.artifact_uri}/convprob/report.html")

    logged = mlflow.get_logged_model(info.model_id)
    assert (logged.name, logged.params) == ("shop", run.data.params)
    assert {metric.key: metric.value for metric in logged.metrics} == run.data.metrics


def test_the_registered_model_has_a_signature_and_its_code_and_no_pickle(info, scorer):
    assert info.registered_model_version == 1
    folder = Path(download_artifacts("models:/shop-model/1"))
    signature = mlflow.models.Model.load(folder).signature
    assert signature.inputs.required_input_names() == list(scorer.columns)
    assert signature.outputs.input_names() == ["p_conversion", "expected_value"]
    assert Scorer.load(folder / "data/model").columns == scorer.columns
    assert (folder / "code/convprob_spark/serving/pyfunc.py").exists()
    assert [file for file in folder.rglob("*") if file.is_file() and file.read_bytes().startswith(b"\x80")] == []
    names = [line.partition("==")[0] for line in (folder / "requirements.txt").read_text().split()]
    assert names == ["mlflow", "numba", "numpy", "pandas", "pyarrow", "scipy"]


def test_a_saved_model_of_the_first_format_scores_as_it_did():
    info = log_model(RELEASE / "naive")
    assert info.registered_model_version is None
    assert "adjusted_rate" not in mlflow.get_run(info.run_id).data.metrics
    expected = json.loads((RELEASE / "expected.json").read_text())["naive"]["scores"]["p_conversion"]
    found = mlflow.pyfunc.load_model(info.model_uri).predict(pd.read_csv(RELEASE / "clicks.csv"))
    assert list(found) == ["p_conversion"]
    assert_allclose(found.p_conversion, expected, atol=1e-12)


def test_a_second_fit_in_one_run_goes_to_a_child_run(fit):
    experiment = mlflow.create_experiment("tuning")
    with mlflow.start_run(experiment_id=experiment) as run:
        first, second = (log_model(fit(numeric="price", l2=l2), registered_model_name="tuned") for l2 in (1, 5))
        assert mlflow.active_run().info.run_id == first.run_id == run.info.run_id
    child = mlflow.get_run(second.run_id)
    assert (child.data.tags["mlflow.parentRunId"], child.info.experiment_id) == (first.run_id, experiment)
    assert [mlflow.get_logged_model(each.model_id).params["l2"] for each in (first, second)] == ["1.0", "5.0"]
    assert second.registered_model_version == 2


def test_long_and_odd_names_are_kept_whole(fit, clicks, scorer_of):
    names = [f'{j} prix (€) "net", 50% / {"価" * 300}' for j in range(8)]
    data = clicks.assign(**{name: (clicks.index * (j + 1)) % 13 for j, name in enumerate(names)})
    model = fit(data, numeric=names, categorical="campaign")
    with pytest.warns(UserWarning, match=r'"numeric" is longer than the 6,000 bytes.*convprob/settings\.json'):
        info = log_model(model)
    run = mlflow.get_run(info.run_id)
    shown = run.data.params["numeric"]
    assert len(shown.encode()) <= 6000 and shown.startswith('["0 prix (€)') and shown.endswith("settings.json)")
    assert load_dict(f"{run.info.artifact_uri}/convprob/settings.json")["numeric"] == names
    found = mlflow.pyfunc.load_model(info.model_uri).predict(data)
    assert list(found.p_conversion) == list(scorer_of(model).predict_batch(data))


def test_a_delta_table_is_named_with_its_version(fit, clicks, tmp_path):
    from deltalake import write_deltalake

    for rows in (clicks[:1500], clicks[1500:]):
        write_deltalake(tmp_path / "clicks", rows.reset_index(drop=True), mode="append")
    params = mlflow.get_run(log_model(fit(tmp_path / "clicks", numeric="price")).run_id).data.params
    assert (params["clicks_table"], params["clicks_table_version"]) == (str(tmp_path / "clicks"), "1")


def test_what_is_not_a_model_is_refused_before_a_run_starts(scorer, tmp_path):
    before = len(mlflow.search_runs())
    with pytest.raises(InputError, match=r"type Scorer\. Give what convprob_spark\.fit"):
        log_model(scorer)
    with pytest.raises(InputError, match="There is no model at"):
        log_model(tmp_path / "absent")
    assert len(mlflow.search_runs()) == before


def test_a_name_that_mlflow_refuses_leaves_no_run_open(model):
    with pytest.raises(mlflow.MlflowException, match="Invalid model name"):
        log_model(model, name="a/b")
    assert mlflow.active_run() is None and mlflow.last_active_run().info.status == "FAILED"


def test_the_docstrings_example_runs(model, clicks):
    run_examples(log_model, log_model=log_model, mlflow=mlflow, model=model, clicks=clicks)
