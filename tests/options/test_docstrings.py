"""Every public function, class and method lists its parameters, and has an example that runs."""

import inspect
import re

import pandas as pd
import pytest
from examples import run_examples
from support import to_spark

import convprob_spark
from convprob_spark import ConversionEstimator, ConversionModel, api, ml
from convprob_spark.mlflow import log_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def public(*packages):
    """The packages' exports, and the members of those that are classes, except what pyspark defines."""
    for package in packages:
        for export in (getattr(package, name) for name in package.__all__):
            yield export.__name__, export
            for name in dir(export) if inspect.isclass(export) else ():
                member = getattr(export, name)
                function = member.fget if isinstance(member, property) else member
                is_ours = inspect.isroutine(function) and (getattr(function, "__module__", "") or "").startswith("conv")
                if is_ours and (not name.startswith("_") or (name == "__init__" and export is ConversionEstimator)):
                    yield f"{export.__name__}.{name}", function


LOCAL, STAGES = dict(public(api)) | {"main": convprob_spark.main}, dict(public(ml))


def test_each_lists_its_parameters_and_has_an_example():
    assert {"fit", "Model.summary", "ConversionModel.read", "ConversionEstimator.setL2"} < {*LOCAL, *STAGES}
    faults = []
    for name, member in (LOCAL | STAGES | {"log_model": log_model}).items():
        doc = inspect.cleandoc(member.__doc__ or "")
        arguments = [] if inspect.isclass(member) else inspect.signature(member).parameters
        described = ", ".join(re.findall(r"^\**(\w[\w, ]*?)(?: :.*)?\n    \S", doc, re.MULTILINE)).split(", ")
        faults += [f"{name} does not describe {each}" for each in arguments if each not in ("self", *described)]
        if ">>> " not in doc:
            faults.append(f"{name} has no example")
    assert faults == []


@pytest.fixture
def shop(convprob_local, tmp_path, monkeypatch):
    """A shop's clicks, with their model in ``model`` in the working folder."""
    monkeypatch.chdir(tmp_path)
    convprob_local("simulate", "--shop", "--rows", 2000, "--output", "shop.csv")
    clicks = pd.read_csv("shop.csv")
    convprob_spark.fit(clicks, click_time="clicked_at", conversion_time="ordered_at", value="revenue").save("model")
    return clicks


def test_the_examples_run(shop):
    backtest = convprob_spark.run_backtest(
        shop, nowcast=True, steps=2, click_time="clicked_at", conversion_time="ordered_at"
    )
    names = {"convprob_spark": convprob_spark, "clicks": shop, "backtest": backtest}
    for member in LOCAL.values():
        run_examples(member, **names, model=convprob_spark.load("model"))


def test_the_examples_of_the_stages_run(shop, spark, tmp_path):
    names = {"clicks": to_spark(spark, shop), "folder": tmp_path} | {name: STAGES[name] for name in ml.__all__}
    ConversionEstimator().save(str(tmp_path / "estimator"))
    model = ConversionModel.load(str(tmp_path / "model"))
    for member in STAGES.values():
        run_examples(member, **names, model=model.copy(), stage=ConversionEstimator())
