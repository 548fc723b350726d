"""Scorer, against ``transform`` and against the scores that earlier releases recorded."""

import doctest
import json
import os
import pickle
import subprocess
import sys
import warnings
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from support import PROJECT, estimator, fit_local, make_log, scores, to_spark

import convprob_spark
from convprob_spark import InputError
from convprob_spark.events.columns.raw import Columns
from convprob_spark.model.saved.folder import SavedModel
from convprob_spark.serving import Scorer

SAVED = PROJECT / "tests/model"
CLICK = {"price": 40.0, "visits": 1, "campaign": "b", "device": "desk"}


@pytest.fixture
def scorer():
    return Scorer.load(SAVED / "format-1/piecewise")


def one_by_one(scorer, rows):
    def predict(row):
        try:
            return scorer.predict(row)
        except InputError:
            return np.nan

    return [predict(row) for row in rows]


@pytest.mark.parametrize("folder", sorted(SAVED.glob("format-*/*/fit")), ids=lambda fit: "/".join(fit.parts[-3:-1]))
def test_saved_models_of_every_format_score_as_transform_did(folder):
    model, release = folder.parent, folder.parent.parent
    expected = json.loads((release / "expected.json").read_text())[model.name]["scores"]["p_conversion"]
    clicks, scorer = pd.read_csv(release / "clicks.csv"), Scorer.load(model)
    assert_allclose(scorer.predict_batch(clicks), expected, atol=1e-12)
    assert_allclose(one_by_one(scorer, clicks.to_dict("records")), expected, atol=1e-12)


def test_awkward_values_of_every_type_score_as_in_transform(spark, tmp_path):
    from pyspark.ml.feature import VectorAssembler

    random, log = np.random.default_rng(1), make_log(600)
    choices = {
        "price": ["40", " 55.5 ", "6e1", "", "N/A", None, "true"],
        "campaign": ["a", " a ", "3", "3.0", "007", "é", "e\u0301", "NA", "null", None, "TRUE"],
        "code": [1.0, 2.5, None],
        "flag": [True, False, None],
        "date": [date(2024, 1, 1), date(2024, 1, 2)],
        "token": [b"\x0a\xff", b"\x12"],
        "rate": [Decimal("0.10"), Decimal("2.00")],
        "cost": [Decimal("1.25"), Decimal("7.00"), None],
    }
    for name, values in choices.items():
        log[name] = pd.Series([values[j] for j in random.integers(0, len(values), len(log))], dtype=object)
    log.loc[:2, "campaign"], log["constant"] = "rare", "1"
    assemble = VectorAssembler(inputCols=["visits", "p"], outputCol="vector").transform
    model = estimator(
        numericCols=["price", "cost", "constant"],
        categoricalCols=["campaign", "device", "code", "flag", "date", "token", "rate"],
        featuresCol="vector",
        estimator="naive",
    ).fit(assemble(to_spark(spark, log)))
    model.save(str(tmp_path / "model"))

    log.loc[3:5, "price"], log.loc[6, "constant"] = ["dear", "inf", "1e999"], "one"
    log.loc[7:9, "campaign"], log.loc[9:11, "device"] = "unseen", ["tv", None, ""]
    rows = [row.asDict() for row in model.transform(assemble(to_spark(spark, log))).collect()]
    expected = np.array([row["p_conversion"] for row in rows], float)
    assert np.flatnonzero(np.isnan(expected)).tolist() == [3, 4, 5, 6]

    scorer = Scorer.load(tmp_path / "model")
    table = pa.Table.from_pylist([row | {"vector": list(row["vector"])} for row in rows])
    for found in (
        one_by_one(scorer, rows),
        one_by_one(scorer, [{key: value for key, value in row.items() if value is not None} for row in rows]),
        one_by_one(scorer, table.to_pandas().convert_dtypes().to_dict("records")),
        scorer.predict_batch(table),
        scorer.predict_batch(pd.DataFrame(rows)),
        scorer.predict_batch(table.to_pandas(strings_to_categorical=True)),
    ):
        assert_allclose(found, expected, atol=1e-12)

    no_vector = rows[0] | {"vector": None}
    assert_allclose(scorer.predict_batch(pd.DataFrame([no_vector])), scorer.predict(no_vector))
    assert np.isnan(scorer.predict_batch(pd.DataFrame([rows[0] | {"vector": [1.0]}])))
    with pytest.raises(InputError, match="has 1 entries, and the model has 2"):
        scorer.predict(rows[0] | {"vector": [1.0]})


@pytest.mark.parametrize("columns", [Columns(), Columns(("price", "visits"), ("campaign", "shop"))])
def test_a_model_without_covariates_or_with_selected_terms(columns):
    log = make_log(2000).assign(shop=lambda log: np.where(log.p > 0.5, log.index + 100, log.index % 7))
    model = fit_local(log, columns, estimator="naive", select=4 if columns.numeric else None)
    assert any(column.merged for column in model.covariates.categoricals) == bool(columns.numeric)
    scorer, expected = Scorer(SavedModel(model, {})), scores(model, log).p_conversion
    assert_allclose(one_by_one(scorer, log.to_dict("records")), expected, atol=1e-12)
    assert_allclose(scorer.predict_batch(pd.concat([log] * 40)), np.tile(expected, 40), atol=1e-12)


def test_mixed_objects_and_numpy_scalars_score_alike_one_by_one_and_in_a_batch(scorer):
    prices = [40, "40", np.float32(40), np.int8(40), Decimal(40), pd.NA, None, np.nan, 10**400, [40], "1,5"]
    rows = [CLICK | {"price": price, "campaign": np.str_("b")} for price in prices]
    expected = [scorer.predict(CLICK)] * 5 + [scorer.predict(CLICK | {"price": None})] * 3 + [np.nan] * 3
    assert_allclose(one_by_one(scorer, rows), expected)
    assert_allclose(scorer.predict_batch(pd.DataFrame(rows)), expected)
    assert scorer.predict_batch(pd.DataFrame(rows)[:0]).shape == (0,)
    assert pickle.loads(pickle.dumps(scorer)).predict(CLICK) == expected[0]
    assert 0 <= scorer.predict(CLICK | {"price": 1e300}) < 1e-300


def test_names_match_whatever_their_case_and_spaces(scorer):
    shouted = {f" {key.upper()}": value for key, value in CLICK.items()}
    assert scorer.columns == tuple(CLICK)
    assert scorer.predict(shouted) == scorer.predict(CLICK) == scorer.predict({"Price": 99, **CLICK})
    assert_allclose(scorer.predict_batch(pd.DataFrame([shouted])), scorer.predict(CLICK))
    with pytest.raises(InputError, match='2 columns named "price"'):
        scorer.predict(shouted | {"Price": 99})


def test_a_key_that_looks_like_a_typo_is_warned_of_once(scorer):
    rest = {key: value for key, value in CLICK.items() if key != "price"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        missing = scorer.predict(rest | {"request_id": 7, "devices": 2, 3: 4})
        assert not caught
        assert scorer.predict(rest | {"prcie": 40}) == scorer.predict(rest | {"prcie": 41}) == missing
    (warning,) = caught
    assert 'the key "prcie" but not "price"' in str(warning.message)
    assert warning.filename == __file__


@pytest.mark.parametrize(
    ("method", "data", "message"),
    [
        ("predict", CLICK | {"price": "dear"}, '"price" is "dear", which is not a finite number'),
        ("predict", CLICK | {"device": ["desk"]}, '"device" holds a list'),
        ("predict", [CLICK], "takes one click as a dict"),
        ("predict", pd.DataFrame([CLICK]), "takes one click as a dict"),
        ("predict_batch", [CLICK], "takes an Arrow table, or a pandas or Polars frame"),
        ("predict_batch", pd.DataFrame([CLICK]).rename(columns={"price": "prcie"}), 'no column "price".*"prcie"'),
        ("predict_batch", pd.DataFrame([CLICK | {"price": datetime(2024, 1, 1)}]), '"price" is of type timestamp'),
        ("predict_batch", pa.Table.from_pylist([CLICK | {"device": ["desk"]}]), '"device" is of type array'),
    ],
)
def test_bad_input_is_refused(scorer, method, data, message):
    with pytest.raises(InputError, match=message):
        getattr(scorer, method)(data)


def test_it_needs_no_spark_java_or_pandas(scorer):
    code = f"""
import sys

class Absent:
    def find_spec(self, name, *rest):
        if name in ("pyspark", "py4j", "pandas", "matplotlib", "jinja2", "typer", "dateutil", "charset_normalizer"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
import pyarrow as pa
from convprob_spark.serving import Scorer

scorer = Scorer.load(sys.argv[1])
print(scorer.predict({CLICK}), *scorer.predict_batch(pa.Table.from_pylist([{CLICK}])))
"""
    command = [sys.executable, "-c", code, SAVED / "format-1/piecewise"]
    no_java = os.environ | {"PATH": "", "JAVA_HOME": ""}
    printed = subprocess.run(command, cwd=PROJECT, env=no_java, check=True, stdout=subprocess.PIPE).stdout
    assert_allclose([float(p) for p in printed.split()], [scorer.predict(CLICK)] * 2)


def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = make_log(600).assign(worth=lambda log: 10 + log.visits.abs())
    columns = {"numeric": ["price"], "categorical": ["campaign"], "value": "worth"}
    convprob_spark.fit(log, click_time="click", conversion_time="sale", engine="local", **columns).save("model")
    names = {"Scorer": Scorer, "scorer": Scorer.load("model"), "pandas": pd}
    results = [doctest.DocTestRunner().run(test) for test in doctest.DocTestFinder().find(Scorer, globs=names)]
    assert (sum(result.failed for result in results), sum(result.attempted > 0 for result in results)) == (0, 6)
