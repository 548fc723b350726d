"""The pyfunc model against ``Scorer``, on the frames that users have."""

from dataclasses import replace
from datetime import date
from decimal import Decimal

import mlflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from support import fit_local, make_log

from convprob_spark import Model
from convprob_spark.events.columns.raw import HISTORY, Columns
from convprob_spark.mlflow import log_model
from convprob_spark.workflows.models import TrainedModel
from convprob_spark.workflows.options import FitOptions

FORMS = {
    "as fitted": lambda data: data,
    "nullable types": lambda data: data.convert_dtypes(),
    "Arrow types": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda data: data.astype(object),
    "text": lambda data: data.astype("string"),
    "categories": lambda data: data.astype({"campaign": "category", "shop": "category"}),
    "floats": lambda data: data.astype({"visits": float, "shop": float, "price": np.float32}),
    "64-bit integers": lambda data: data.assign(visits=data.index % 9, price=50),
    "decimals": lambda data: data.assign(price=Decimal("19.90")),
    "all missing": lambda data: data.assign(price=None, campaign=np.nan, shop=None),
    "a null among number levels": lambda data: data.assign(shop=data.shop.mask(data.index % 4 == 0)),
    "unusable numbers": lambda data: data.assign(price=["cheap", np.inf, 3, None] * (len(data) // 4)),
    "a repeated index": lambda data: data.set_axis(data.index % 3)[data.columns[::-1]],
    "one row": lambda data: data[2:3],
    "no rows": lambda data: data[:0],
}


def logged(model):
    return mlflow.pyfunc.load_model(log_model(model).model_uri)


@pytest.fixture(scope="module")
def loaded(info):
    return mlflow.pyfunc.load_model("models:/shop-model/1")


@pytest.mark.parametrize("form", FORMS)
def test_predictions_are_scorers(form, loaded, scorer, clicks):
    data = FORMS[form](clicks[:200])
    found = loaded.predict(data)
    assert found.index.equals(data.index)
    assert_array_equal(found.p_conversion, scorer.predict_batch(data))
    assert_array_equal(found.expected_value, scorer.expected_value_batch(data))


def test_one_dict_and_the_input_example(loaded, scorer):
    for click in ({"price": 40, "visits": None, "campaign": "new", "shop": 101}, dict(loaded.input_example.iloc[0])):
        assert list(loaded.predict(click).p_conversion) == pytest.approx([scorer.predict(click)])


def test_a_misspelt_column_is_refused(loaded, clicks):
    with pytest.raises(mlflow.MlflowException, match=r"missing inputs \['price'\]"):
        loaded.predict(clicks.rename(columns={"price": "prcie"}))


@pytest.fixture(scope="module")
def with_odd_levels(fit, clicks, scorer_of):
    """The data, the pyfunc model and the scorer of a fit on categories alone."""
    data = clicks.assign(
        discount=np.float32([0.1, 0.25, 0.3, np.nan])[clicks.index % 4],
        ad=clicks.index % 3 + 23851234567890121,
        launch=[date(2024, 1, 1 + j % 5) for j in clicks.index],
        is_new=[(True, False, None)[j % 7 % 3] for j in clicks.index],
    )
    model = fit(data, categorical=["discount", "ad", "launch", "is_new"])
    return data, logged(model), scorer_of(model)


def test_levels_that_are_fractions_long_ids_dates_and_booleans(with_odd_levels):
    data, loaded, scorer = with_odd_levels
    assert_array_equal(loaded.predict(data).p_conversion, scorer.predict_batch(data))


def test_long_ids_that_mlflow_has_rounded_are_refused(with_odd_levels):
    data, loaded, scorer = with_odd_levels
    records = [{"discount": 0.1, "ad": int(ad), "launch": None, "is_new": True} for ad in data.ad[:3]]
    with pytest.raises(mlflow.MlflowException, match=r'"ad" arrived as floating-point.*Send this column as text'):
        loaded.predict([*records, records[0] | {"ad": None}])
    as_text = [*(record | {"ad": str(record["ad"])} for record in records), records[0] | {"ad": None}]
    assert list(loaded.predict(as_text).p_conversion) == pytest.approx(list(map(scorer.predict, as_text)))


def test_a_dict_of_lists_of_text_is_a_table(with_odd_levels):
    data, loaded, scorer = with_odd_levels
    columns = data[list(scorer.columns)][:2].astype(str).to_dict("list")
    assert_array_equal(loaded.predict(columns).p_conversion, scorer.predict_batch(data[:2]))
    with pytest.raises(mlflow.MlflowException, match="The columns have different lengths"):
        loaded.predict(columns | {"ad": ["1"]})


def test_nested_columns_and_a_users_history(fit, clicks, scorer_of):
    data = clicks.assign(device=[{"kind": kind, "os": "x"} for kind in clicks.device], visitor=clicks.index % 400)
    model = fit(data, categorical="device.kind", user="visitor")
    loaded, scorer, scored = logged(model), scorer_of(model), model.score(data)
    expected = scorer.predict_batch(scored)
    assert_array_equal(loaded.predict(scored).p_conversion, expected)
    flat = scored[list(HISTORY)].assign(**{"device.kind": clicks.device})
    assert_array_equal(loaded.predict(flat).p_conversion, expected)

    records = [dict.fromkeys(HISTORY, 1) | {"device": device} for device in ({"kind": "desk"}, {"os": 1}, None)]
    assert list(loaded.predict(records).p_conversion) == pytest.approx(list(map(scorer.predict, records)))
    assert loaded.predict(loaded.input_example).p_conversion.between(0, 1).all()
    with pytest.raises(mlflow.MlflowException, match=r'no column "device\.kind".*or inside "device"'):
        loaded.predict(scored[list(HISTORY)])


def test_a_features_column(scorer_of):
    columns = Columns(features=("price", "visits"))
    data = pd.DataFrame({"x": make_log()[["price", "visits"]].to_numpy().tolist()})
    fitted = fit_local(make_log(), Columns(numeric=columns.features))
    fitted = replace(fitted, covariates=replace(fitted.covariates, columns=columns))
    model = Model(TrainedModel(fitted, FitOptions("click", "sale", features="x")))
    loaded, scorer = logged(model), scorer_of(model)
    assert_array_equal(loaded.predict(data).p_conversion, scorer.predict_batch(data))
    for click in ({"x": [40, 2]}, dict(loaded.input_example.iloc[0])):
        assert list(loaded.predict([click]).p_conversion) == pytest.approx([scorer.predict(click)])


def test_a_model_without_covariates_scores_every_row(fit, clicks, scorer_of):
    model = fit()
    assert_array_equal(logged(model).predict(clicks).p_conversion, scorer_of(model).predict_batch(clicks))
