"""Saved models. Each format-N folder was written by the release that introduced it, and is never rewritten."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import holds, to_spark

from convprob_spark import ConversionModel, InputError
from convprob_spark.model.saved.format import FORMAT_VERSION, PART_FILES
from convprob_spark.serving import Scorer

HERE = Path(__file__).parent
NAMES = "exponential", "weibull", "piecewise", "naive"


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_version_opens_whole_and_scores_as_it_did(spark, tmp_path, version, name):
    folder = HERE / f"format-{version}"
    expected = json.loads((folder / "expected.json").read_text())[name]
    ConversionModel.load(str(folder / name)).save(str(tmp_path / "copy"))
    model = ConversionModel.load(str(tmp_path / "copy"))
    assert holds(model.summary.to_dict(), expected["summary"])
    rows = model.transform(to_spark(spark, pd.read_csv(folder / "clicks.csv"))).collect()
    assert holds({column: [row[column] for row in rows] for column in expected["scores"]}, expected["scores"])
    assert Scorer.load(folder / name).predict_batch(pd.read_csv(folder / "clicks.csv")) == pytest.approx(
        expected["scores"]["p_conversion"], rel=1e-9
    )
    assert list(model.summary.figures()) == expected.get("figures", ["effects"])
    if "nowcast" in expected:
        (total,) = model.nowcast(to_spark(spark, pd.read_csv(folder / "clicks.csv")), by=[]).drop("as_of").collect()
        assert holds(total.asDict(), expected["nowcast"])


@pytest.fixture
def copy(spark, tmp_path):
    return shutil.copytree(HERE / "format-1/piecewise", tmp_path / "model")


@pytest.mark.parametrize("part", PART_FILES)
def test_a_part_that_is_cut_short_or_missing_is_refused(copy, part):
    file = copy / part / PART_FILES[part]
    for damage in (lambda: file.write_bytes(file.read_bytes()[:-40]), file.unlink):
        damage()
        with pytest.raises(InputError, match="incomplete or damaged"):
            ConversionModel.load(str(copy))


def test_parts_of_two_models_are_refused(copy):
    shutil.copy(HERE / "format-1/exponential/arrays" / PART_FILES["arrays"], copy / "arrays")
    with pytest.raises(InputError, match="incomplete or damaged"):
        ConversionModel.load(str(copy))


def test_a_newer_version_is_refused(copy):
    file = copy / "metadata" / PART_FILES["metadata"]
    file.write_text(json.dumps(json.loads(file.read_text()) | {"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(InputError, match="Upgrade convprob-spark"):
        ConversionModel.load(str(copy))


def test_the_model_and_the_help_load_no_spark():
    code = "import sys, convprob_spark.model.saved.format, convprob_spark.cli.main; sys.exit('pyspark' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
