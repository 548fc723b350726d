"""What commit a1179c2 offered and stored. These tests use only the public interface, and are never edited.

Everything in ``a1179c2/`` was written by that commit: ``surface.json`` by the ``describe_*`` functions, ``models/`` by
``fit`` with the arguments in ``MODELS``, and the rest by its stages and ``log_model``. tests/mlflow_extra loads the
logged model. A later release may add flags, Params, JSON keys and last columns, and may remove none. It must keep the
scores. It may correct a nowcast's estimates, so only a nowcast's columns, types and observed figures are pinned.
"""

import inspect
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pinned.test_released import assert_holds, describe_flags, describe_python

import convprob_spark
from convprob_spark.mlflow import log_model
from convprob_spark.serving import Scorer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RELEASE = Path(__file__).parent / "a1179c2"
LOG = RELEASE / "log.csv"
COLUMNS = {"click_time": "click", "conversion_time": "sale", "numeric": ["price"], "categorical": ["campaign"]}
MODELS = {
    "value": {"value": "revenue"},
    "piecewise": {"delay_model": "piecewise", "half_life": "20d", "weight": "copies"},
    "curves": {"terms": "auto", "smooth": ["price"], "interactions": ["campaign:price"]},
    "history": {"user": "user", "delay_model": "weibull"},
    "last-click": {"attribution": "last-click", "key": "user", "conversions": LOG},
    "young": {"window": "90d"},
    "dfm": {"estimator": "dfm", "select": 3},
    "naive": {"estimator": "naive"},
}
OBSERVED = ("day", "week", "month", "campaign", "clicks", "conversions", "set_aside", "value", "cost", "as_of")
EXACT = 1e-12


@pytest.fixture(scope="module")
def released():
    return json.loads((RELEASE / "surface.json").read_text())


def positions(names):
    """As a dict, so that ``assert_holds`` allows more names at the end."""
    return {name: index for index, name in enumerate(names)}


def json_shape(value):
    """The keys of a JSON value, and the kind of each scalar. A list stands for its first entry."""
    if isinstance(value, dict):
        return {key: json_shape(entry) for key, entry in value.items() if entry not in (None, [])}
    if isinstance(value, list):
        return [json_shape(value[0])]
    return "number" if type(value) in (int, float) else type(value).__name__


def describe_table(table, pinned):
    """The columns and their types, and the last values of those that are ``pinned``."""
    last = table.select([name for name in table.schema.names if name in pinned]).to_pandas().tail(4)
    rows = json.loads(last.to_json(orient="records", date_format="iso", double_precision=15))
    return {"columns": positions(f"{field.name}: {field.type}" for field in table.schema), "last": rows}


def describe_interface():
    def arguments(function):
        given = inspect.signature(function).parameters.values()
        return {
            p.name: [
                "keyword" if p.kind is p.KEYWORD_ONLY else index,
                "required" if p.default is p.empty else p.default,
            ]
            for index, p in enumerate(given)
        }

    def public(value):
        return {name: True for name in dir(value) if not name.startswith("_")}

    model, stage = convprob_spark.Model, convprob_spark.ConversionModel
    functions = [convprob_spark.fit, convprob_spark.load, model.score, model.nowcast, model.save, log_model]
    functions += [convprob_spark.ConversionEstimator.__init__, stage.nowcast]
    functions += [getattr(Scorer, name) for name in public(Scorer) if callable(getattr(Scorer, name))]
    loaded = convprob_spark.load(RELEASE / "models/value")
    described = describe_python() | {
        "signatures": {function.__qualname__: arguments(function) for function in functions},
        "model": public(loaded),
        "summary": {name: hasattr(loaded.summary, name) for name in ("to_dict", "to_html", "figures")},
    }
    return json.loads(json.dumps(described))


def describe_model(name):
    """A stored model's summary, its scores of the last clicks, and its nowcast."""
    model, clicks = convprob_spark.load(RELEASE / "models" / name), pa.table(pd.read_csv(LOG))
    given = {"conversions": clicks} if "conversions" in MODELS[name] else {}
    scored = model.score(clicks, labels=name != "naive", **given).drop_columns(clicks.schema.names)
    summary = model.summary.to_dict()
    described = {
        "summary": json_shape(summary),
        "coefficients": summary["coefficients"],
        "scores": {name: scored[name].to_pylist()[-160::20] for name in scored.schema.names},
        "score columns": positions(scored.schema.names),
    }
    if name != "naive":
        described["nowcast"] = describe_table(model.nowcast(clicks, ["week", "campaign"], **given), OBSERVED)
    return described


def commands(folder):
    log = "--input", LOG, "--click-time", "click", "--conversion-time", "sale", "--categorical", "campaign"
    short = *log, "--window", "10d", "--delay-model", "exponential", "--steps", 2, "--json"
    saved = "--model", RELEASE / "models/value", "--input", LOG
    money = "--cost", "cost", "--target-cpa", 30, "--target-roas", 2
    lines = {
        "fit": ("fit", *log, "--value", "revenue", "--history", folder / "history", "--json"),
        "scores": ("score", *saved, "--labels"),
        "money": ("nowcast", *saved, *money, "--by", "day,campaign", "--report", folder / "budget.html"),
        "spend": ("nowcast", *saved, "--spend", RELEASE / "spend.csv", "--cost", "spent", "--by", "month"),
        "horizon": ("nowcast", *log, "--horizon", "7d", "--cost", "cost", "--by", "campaign"),
        "shop": ("simulate", "--shop", "--rows", 50),
        "estimators": ("backtest", *short, "--splits", 2, "--train-share", 0.5),
        "nowcasts": ("backtest", *short, "--nowcast", "--by", "campaign", "--value", "revenue"),
        "forward": ("backtest", *short, "--forward", "--compare", "l2=10"),
    }
    return {name: [*map(str, line), "--output", str(folder / name)] for name, line in lines.items()}


def describe_output(name, folder, printed):
    """The columns that one of ``commands`` wrote, and the keys of what it printed."""
    if name == "fit":
        history = pq.read_table(folder / "history")
        return {"json": json_shape(json.loads(printed)), "history": describe_table(history, ("as_of", "clicks"))}
    if (folder / name / "results.csv").exists():
        return {
            "json": json_shape(json.loads(printed) | {"warnings": None}),
            "files": {path.name: True for path in (folder / name).iterdir()},
            "columns": positions(pd.read_csv(folder / name / "results.csv")),
        }
    table = pq.read_table(folder / name)
    return describe_table(table, table.schema.names if name in ("scores", "shop") else OBSERVED)


def describe_stages(spark):
    """What the stored stages give."""
    from pyspark.ml import Pipeline, PipelineModel

    def scores(frame):
        added = [name for name in frame.columns if re.match("p_|expected_", name)]
        rows = frame.select(added).tail(5)
        return {"columns": positions(map(": ".join, frame.dtypes)), "last": [row.asDict() for row in rows]}

    clicks = spark.read.csv(str(LOG), header=True, inferSchema=True)
    estimator = convprob_spark.ConversionEstimator.load(str(RELEASE / "estimator"))
    model = convprob_spark.ConversionModel.load(str(RELEASE / "models/value"))
    nowcast = model.nowcast(clicks, "campaign", cost="cost", targetCpa=30, targetRoas=2)
    refitted = Pipeline.load(str(RELEASE / "pipeline")).fit(clicks).stages[-1].summary.to_dict()
    return {
        "estimator": {param.name: value for param, value in estimator.extractParamMap().items()},
        "scores": scores(model.transform(clicks)),
        "pipeline scores": scores(PipelineModel.load(str(RELEASE / "pipeline-model")).transform(clicks)),
        "pipeline summary": json_shape(refitted | {"warnings": None}),
        "nowcast columns": positions(map(": ".join, nowcast.dtypes)),
        "observed": [[row.campaign, row.clicks, row.conversions, row.value] for row in sorted(nowcast.collect())],
    }


def test_every_flag_is_still_there_with_its_default(released):
    found = describe_flags()
    for command, flags in released["flags"].items():
        # A flag may become optional, and no other may become required.
        assert_holds(found[command], {name: flag for name, flag in flags.items() if not flag["required"]}, command)
        assert set(flags) <= set(found[command])
        assert all(flags.get(name, {}).get("required") for name, flag in found[command].items() if flag["required"])


def test_every_name_param_and_argument_is_still_there(released):
    assert_holds(describe_interface(), released["python"])


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_gives_the_same_scores_and_columns(released, name):
    assert_holds(describe_model(name), released["models"][name], name, EXACT)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "history"])
def test_a_stored_model_is_served_as_it_was(released, name):
    found = Scorer.load(RELEASE / "models" / name).predict_batch(pd.read_csv(LOG)[-160::20])
    np.testing.assert_allclose(found, released["models"][name]["scores"]["p_conversion"], rtol=EXACT)


@pytest.mark.parametrize("name", commands(Path()))
def test_a_command_writes_the_same_columns_and_keys(released, name, tmp_path, capsys):
    convprob_spark.main([*commands(tmp_path)[name], "--engine", "local"])
    assert_holds(describe_output(name, tmp_path, capsys.readouterr().out), released["outputs"][name], name, EXACT)


def test_stored_stages_and_pipelines_open_and_give_what_they_gave(released, spark):
    assert_holds(json.loads(json.dumps(describe_stages(spark))), released["stages"], tolerance=EXACT)
