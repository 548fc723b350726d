"""Reading a model folder without Spark."""

import json
import shutil
from pathlib import Path

import pytest
from support import keeps_every_key

from convprob_spark import InputError
from convprob_spark.model.saved.folder import load_model
from convprob_spark.model.saved.format import FORMAT_VERSION, PART_FILES, encode

SAVED = Path(__file__).parent / "format-1"


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(SAVED / "weibull", tmp_path / "model")


def test_the_fit_and_the_params_are_read_whatever_spark_named_the_parts(copy):
    (copy / "fit" / PART_FILES["fit"]).rename(copy / "fit/part-00000-1f2e-c000.txt")
    (copy / "fit/_SUCCESS").touch()
    saved = load_model(copy)
    assert saved.fitted.delay.family.name == "weibull"
    assert (saved.params["estimator"], saved.params["window"]) == ("dfm", "30d")


@pytest.mark.parametrize("part", PART_FILES)
def test_a_part_that_is_cut_short_or_missing_is_refused(copy, part):
    file = copy / part / PART_FILES[part]
    for damage in (lambda: file.write_bytes(file.read_bytes()[:-40]), file.unlink, file.parent.rmdir):
        damage()
        with pytest.raises(InputError, match="incomplete or damaged"):
            load_model(copy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": FORMAT_VERSION + 1}, "Upgrade convprob-spark"),
        ({"class": "convprob_spark.ConversionEstimator"}, "not a ConversionModel"),
        ({"paramMap": None}, "incomplete or damaged"),
    ],
)
def test_other_metadata_is_refused(copy, change, message):
    file = copy / "metadata" / PART_FILES["metadata"]
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    with pytest.raises(InputError, match=message):
        load_model(copy)


@pytest.mark.parametrize(
    ("path", "message"),
    [
        (SAVED / "none", "no model at"),
        (SAVED / "clicks.csv", "incomplete or damaged"),
        ("viewfs://store/model", "is a URI"),
    ],
)
def test_a_path_that_is_no_local_model_is_refused(path, message):
    with pytest.raises(InputError, match=message):
        load_model(path)


CURRENT = sorted(path.parent for path in SAVED.parent.glob(f"format-{FORMAT_VERSION}/*/fit"))
EARLIER = sorted(path.parent for path in SAVED.parent.glob("format-3/*/fit"))
EARLIER += [SAVED.parent.parent / "pinned/a1179c2/models" / name for name in ("curves", "value", "young")]


@pytest.mark.parametrize("folder", EARLIER, ids=lambda folder: folder.name)
def test_a_model_of_format_3_is_written_back_with_every_key(folder):
    assert keeps_every_key(folder)


@pytest.mark.parametrize("folder", CURRENT, ids=lambda folder: folder.name)
def test_a_model_of_the_current_format_is_written_back_key_for_key(folder):
    """Keys are the names of fields, so this fails if one is renamed or added."""
    stored = json.loads((folder / "fit" / PART_FILES["fit"]).read_text())
    assert json.loads(encode(load_model(folder).fitted)["fit"]) == stored
