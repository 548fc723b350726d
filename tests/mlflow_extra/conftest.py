"""A SQLite store in a temporary folder, and one logged model. MLflow is imported only once its telemetry is off."""

import os

import pandas as pd
import pytest
from support import make_log, with_money

import convprob_spark
from convprob_spark.mlflow import log_model
from convprob_spark.serving import Scorer

for variable in [name for name in os.environ if name.startswith(("MLFLOW_", "DATABRICKS_", "PYTHONPATH"))]:
    del os.environ[variable]
os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", DO_NOT_TRACK="true")


@pytest.fixture(scope="session", autouse=True)
def store(tmp_path_factory):
    """The working folder, which holds the store and its artifacts."""
    folder = tmp_path_factory.mktemp("store")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("MLFLOW_TRACKING_URI", "sqlite:///mlflow.db")
        yield folder


@pytest.fixture(scope="session")
def clicks():
    """With missing values, an integer column with nulls, and a category that is a number."""
    log = with_money(make_log())
    return log.assign(
        price=log.price.mask(log.index % 7 == 1),
        visits=log.visits.astype("Int64").mask(log.index % 5 == 2),
        campaign=log.campaign.mask(log.index % 11 == 3),
        shop=pd.Series(log.index % 3 + 100),
    )


@pytest.fixture(scope="session")
def fit(clicks):
    def fit(data=clicks, **settings):
        return convprob_spark.fit(data, click_time="click", conversion_time="sale", **settings)

    return fit


@pytest.fixture(scope="session")
def model(fit):
    return fit(numeric=["price", "visits"], categorical=["campaign", "shop"], value="value", l2=2)


@pytest.fixture(scope="session")
def scorer_of(tmp_path_factory):
    def scorer_of(model):
        model.save(folder := tmp_path_factory.mktemp("saved"))
        return Scorer.load(folder)

    return scorer_of


@pytest.fixture(scope="session")
def scorer(model, scorer_of):
    return scorer_of(model)


@pytest.fixture(scope="session")
def info(model):
    return log_model(model, name="shop", registered_model_name="shop-model")
