"""What commit 6311238 offered and stored. These tests use only the public interface, and are never edited.

Everything in ``6311238/`` was written by that commit: ``surface.json`` by the ``describe_*`` functions below, and the
other entries by its commands and stages. A later release may add flags, Params and JSON keys, and may remove none.
"""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import typer

import convprob_spark

RELEASE = Path(__file__).parent / "6311238"
LOG = RELEASE / "log.csv"
COLUMNS = [
    "--click-time",
    "click",
    "--conversion-time",
    "sale",
    "--numeric",
    "price,visits",
    "--categorical",
    "campaign,device",
]
RUN = "import json, sys, convprob_spark; [convprob_spark.main(command) for command in json.loads(sys.argv[1])]"


@pytest.fixture(scope="module")
def released():
    return json.loads((RELEASE / "surface.json").read_text())


def assert_holds(found, expected, where="", tolerance=1e-6):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where}/{key} is gone"
            assert_holds(found[key], value, f"{where}/{key}", tolerance)
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for index, (one, other) in enumerate(zip(found, expected, strict=True)):
            assert_holds(one, other, f"{where}/{index}", tolerance)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=tolerance, abs=1e-12), where
    # A program still works if an argument that it had to give gets a default, or if a flag may now be repeated.
    elif expected != "required" and not (where.endswith("/repeats") and found is True):
        assert (found, type(found)) == (expected, type(expected)), where


def json_types(value):
    """The JSON value with the name of its type in place of each scalar, and each list cut to its first entry."""
    if isinstance(value, dict):
        return {key: json_types(entry) for key, entry in value.items()}
    return [json_types(entry) for entry in value[:1]] if isinstance(value, list) else type(value).__name__


def describe_flags():
    from convprob_spark.cli.main import app

    def flag(param):
        described = {"takes_value": not param.is_flag, "repeats": param.multiple, "envvar": param.envvar}
        return described if param.required else described | {"required": False, "default": param.default}

    commands = typer.main.get_command(app).commands.items()
    return {name: {p.opts[0]: {"required": p.required} | flag(p) for p in command.params} for name, command in commands}


def describe_python():
    from convprob_spark.serving import Scorer

    def params(stage):
        return {p.name: stage.getOrDefault(p) if stage.hasDefault(p) else None for p in stage.params}

    def members(owner):
        names = (name for cls in owner.__mro__ if cls.__module__.startswith("convprob_spark") for name in vars(cls))
        return {name: True for name in sorted(set(names)) if not name.startswith("_")}

    def arguments(function):
        given = inspect.signature(function).parameters.values()
        positions = {p.name: "keyword" if p.kind is p.KEYWORD_ONLY else index for index, p in enumerate(given)}
        return {name: position for name, position in positions.items() if name != "self"}

    estimator, model = convprob_spark.ConversionEstimator, convprob_spark.ConversionModel
    functions = estimator.__init__, model.nowcast, Scorer.load, Scorer.predict, Scorer.predict_batch
    errors = convprob_spark.InputError, convprob_spark.ConvergenceError
    return {
        "exports": dict.fromkeys(convprob_spark.__all__, True),
        "params": {"estimator": params(estimator()), "model": params(model())},
        "members": {owner.__name__: members(owner) for owner in (estimator, model, Scorer)},
        "arguments": {function.__qualname__: arguments(function) for function in (*functions, convprob_spark.main)},
        "bases": {error.__name__: {base.__name__: True for base in error.__mro__} for error in errors},
    }


def commands(folder):
    scoring = "--model", folder / "model", "--input", LOG, "--output"
    in_range = "--clicks-from", "2023-12-20", "--clicks-until", "2023-12-21", "--as-of", "2023-12-29"
    small = "--steps", 2, "--splits", 2, "--train-share", 0.5
    lines = [
        ("fit", "--input", LOG, *COLUMNS, "--output", folder / "model", "--rejects", folder / "rejects", "--json"),
        ("backtest", "--input", LOG, *COLUMNS, *small, "--output", folder / "backtest", "--json"),
        ("score", *scoring, folder / "scores"),
        ("score", *scoring, folder / "scores.csv"),
        ("score", *scoring, folder / "range", *in_range),
        ("nowcast", *scoring, folder / "nowcast", "--by", "day,campaign"),
        ("nowcast", *scoring, folder / "nowcast.csv"),
        ("nowcast", *scoring, folder / "nowcast.jsonl", "--by", "device"),
        ("simulate", "--rows", 5, "--seed", 3, "--output", folder / "simulated"),
        ("study", "--replicates", 1, "--delays", "weibull", "--estimators", "naive", "--output", folder / "study"),
        ("report", "--model", folder / "model", "--output", folder / "report.html"),
    ]
    return [list(map(str, line)) for line in lines]


def describe_outputs(folder, printed):
    """The columns, types and first values of what ``commands`` wrote, and the keys of what it printed."""

    def parquet(name):
        table = pq.read_table(folder / name)
        rows = json.loads(table.to_pandas().tail(3).to_json(orient="values", date_format="iso", double_precision=15))
        return {"columns": [f"{field.name}: {field.type}" for field in table.schema], "last": rows}

    def text(name):
        path = folder / name
        frame = pd.read_csv(path) if name.endswith("csv") else pd.read_json(path, lines=True, dtype=False)
        return [f"{column}: {frame[column].dtype.kind}" for column in frame]

    summary, backtest = (json.loads(line) for line in printed.splitlines() if line.startswith("{"))
    texts = "scores.csv", "nowcast.csv", "nowcast.jsonl", "backtest/results.csv", "study/results.csv"
    return {
        "fit": summary | {"warnings": len(summary["warnings"]), "passes": json_types(summary["passes"])},
        "backtest": json_types(backtest | {"warnings": None}),
        "parquet": {name: parquet(name) for name in ("rejects", "scores", "range", "nowcast", "simulated")},
        "text": {name: text(name) for name in texts},
        "nowcast.csv": pd.read_csv(folder / "nowcast.csv", dtype=str)[["day", "clicks", "as_of"]].values[-1].tolist(),
        "metadata": dict.fromkeys(json.loads((folder / "model/metadata/part-00000").read_text()), True),
    }


def without_estimates(outputs):
    """Later releases may correct the estimates. The counts, the keys, the columns and their types stay."""
    exact = "as_of", "as_of_seconds", "window_seconds", "clicks", "conversions", "naive_rate", "set_aside", "estimator"
    tables = {
        name: table if name in ("rejects", "simulated") else table | {"last": json_types(table["last"][-1])}
        for name, table in outputs["parquet"].items()
    }
    fit = {key: value if key in exact else json_types(value) for key, value in outputs["fit"].items()}
    return outputs | {"fit": fit, "parquet": tables}


def describe_stages(spark):
    """What the stored stages give."""
    from pyspark.ml import Pipeline, PipelineModel

    clicks = spark.read.csv(str(LOG), header=True, inferSchema=True).where("click is not null")
    estimator = convprob_spark.ConversionEstimator.load(str(RELEASE / "estimator"))
    model = convprob_spark.ConversionModel.load(str(RELEASE / "model"))
    scored, nowcast = model.transform(clicks), model.nowcast(clicks, by=["day", "device"])
    piped = PipelineModel.load(str(RELEASE / "pipeline-model")).transform(clicks)
    refitted = Pipeline.load(str(RELEASE / "pipeline")).fit(clicks).stages[-1].summary.to_dict()
    return {
        "estimator": {param.name: value for param, value in estimator.extractParamMap().items()},
        "types": [scored.dtypes, nowcast.dtypes, piped.dtypes],
        "scores": [list(row[-5:]) for row in scored.tail(5)],
        "pending": [row.pending for row in nowcast.tail(5)],
        "pipeline scores": [list(row[-5:]) for row in piped.tail(5)],
        "pipeline coefficients": refitted["coefficients"],
    }


def test_every_flag_is_still_there_with_its_default(released):
    found = describe_flags()
    for command, flags in released["flags"].items():
        # A flag may become optional, and no other may become required.
        assert_holds(found[command], {name: flag for name, flag in flags.items() if not flag["required"]}, command)
        assert set(flags) <= set(found[command])
        assert all(flags.get(name, {}).get("required") for name, flag in found[command].items() if flag["required"])


def test_every_name_param_and_argument_is_still_there(released):
    assert_holds(describe_python(), released["python"])


def test_the_commands_write_the_same_columns_and_keys_in_a_process_of_their_own(released, tmp_path):
    done = subprocess.run([sys.executable, "-c", RUN, json.dumps(commands(tmp_path))], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_holds(without_estimates(describe_outputs(tmp_path, done.stdout)), without_estimates(released["outputs"]))


@pytest.mark.slow
def test_the_commands_write_the_same_columns_and_keys_in_a_given_session(released, spark, tmp_path, capsys):
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "UTC")  # Spark writes times as text in the session's zone.
    try:
        for command in commands(tmp_path):
            convprob_spark.main(command)
    finally:
        spark.conf.set("spark.sql.session.timeZone", zone)
    found = describe_outputs(tmp_path, capsys.readouterr().out)
    assert_holds(without_estimates(found), without_estimates(released["outputs"]))


def test_stored_stages_and_pipelines_open_and_give_what_they_gave(released, spark):
    assert_holds(json.loads(json.dumps(describe_stages(spark))), released["stages"])


def test_the_stored_model_is_served_as_it_was(released):
    from convprob_spark.serving import Scorer

    clicks = pd.read_csv(LOG).dropna(subset="click").tail(5)
    expected = [scores[0] for scores in released["stages"]["scores"]]
    np.testing.assert_allclose(Scorer.load(RELEASE / "model").predict_batch(clicks), expected, rtol=1e-12)
