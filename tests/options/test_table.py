"""The flags, Params and arguments that are made from the table of options."""

import ast
import inspect
import os
import shutil
import subprocess
import sys
from datetime import timedelta
from typing import get_type_hints

import pytest
from options.write_stubs import STUBS, stubs
from support import PROJECT, make_log

import convprob_spark
from convprob_spark import ConversionEstimator, ConversionModel, InputError, Model
from convprob_spark.nowcast.options import NowcastOptions

NEW_ROWS = {
    "    l2: float = option(": '    new_gap: str = option(DURATION, METHOD, "Like --half-life.", "2d")\n',
    "    target_cpa: float": '    new_cap: float | None = option(NUMBER, NOWCAST, "A cap.")\n',
}
USE_NEW_ROWS = """
import datetime, inspect, convprob_spark as c
c.main(["simulate", "--rows", "300", "--output", "log"])
c.main("fit --input log --click-time click_time --conversion-time conversion_time --new-gap 5d --output m".split())
print(c.load("m")._trained.options.new_gap, c.ConversionEstimator().getNewGap())
print(c.ConversionEstimator(newGap=datetime.timedelta(seconds=3)).explainParam("newGap"))
for function in (c.fit, c.Model.nowcast, c.ConversionModel.nowcast):
    print(*(each for each in inspect.signature(function).parameters.values() if each.name.startswith("new")))
c.main(["nowcast", "--help"])
"""


@pytest.mark.slow
def test_one_row_in_the_table_makes_a_flag_a_param_and_an_argument(tmp_path):
    shutil.copytree(PROJECT / "convprob_spark", tmp_path / "convprob_spark")
    table = tmp_path / "convprob_spark/options/table.py"
    for following, row in NEW_ROWS.items():
        table.write_text(table.read_text().replace(following, row + following))
    run = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", USE_NEW_ROWS], **run)
    assert done.returncode == 0, done.stderr
    assert (
        "5d 2d\nnewGap: like `halfLife` (default: 2d, current: 3.000000s)\nnew_gap: str | datetime.timedelta = '2d'\n"
        "new_cap: float | None = None\nnewCap: float | None = None\n"
    ) in done.stdout
    assert "--new-cap X" in done.stdout


def test_the_stubs_agree_with_the_table():
    stored, fresh = (ast.dump(ast.parse(text)) for text in (STUBS.read_text(), stubs()))
    assert stored == fresh, "Run python tests/options/write_stubs.py"


@pytest.mark.slow
def test_mypy_sees_the_arguments_and_the_params(tmp_path):
    lines = [
        "import datetime, convprob_spark as c",
        "model = c.fit([], click_time='t', window=datetime.timedelta(1), key=['a', 'b'])",
        "stage = c.ConversionEstimator(halfLife='7d').setL2(3).setWindow('7d')",
        "print(stage.copy({stage.l2: 2}).getL2(), model.nowcast([], arrivals=True, report='a.html'))",
        "c.fit([], click_time='t', l2='strong')",
        "model.score([], windw='7d')",
        "c.ConversionEstimator(minCount='few')",
        "stage.setL3(1)",
        "c.ConversionModel.load('m').setLabels(True).getL3()",
    ]
    (tmp_path / "user.py").write_text("\n".join(lines))
    done = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "user.py"], cwd=PROJECT, capture_output=True, text=True
    )
    wrong = {int(line.split(":")[1]) for line in done.stdout.splitlines() if ": error:" in line}
    assert wrong == {5, 6, 7, 8, 9}, done.stdout


def test_a_signature_shows_types_and_defaults():
    window = inspect.signature(convprob_spark.fit).parameters["window"]
    assert (window.annotation, window.default) == (str | timedelta, "30d")
    assert get_type_hints(Model.nowcast)["target_cpa"] == float | None
    assert "window : str | timedelta, default '30d'\n    How long after" in convprob_spark.fit.__doc__
    assert "As `timeUnit`, for the conversions." in ConversionEstimator.__init__.__doc__


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: convprob_spark.fit([], click_time="t", widow="3d"), r"fit\(\) got an unexpected .* 'widow'"),
        (lambda: Model(None).score([], l2=3), "'l2'"),
        (lambda: ConversionEstimator(half_life="3d"), "'half_life'"),
        (lambda: ConversionModel().nowcast(None, target_cpa=3), "'target_cpa'"),
    ],
)
def test_a_call_refuses_an_argument_that_it_does_not_take(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_a_baseline_is_kept_as_text():
    assert [NowcastOptions.of(baseline=level).baseline for level in ("A", 0, False)] == ["A", "0", "False"]
    with pytest.raises(InputError, match="Give text, a number or a boolean"):
        NowcastOptions.of(baseline=["A"])


def test_arrivals_is_a_switch():
    assert (NowcastOptions.of().arrivals, NowcastOptions.of(arrivals=True).arrivals) == (False, True)
    model = convprob_spark.load(PROJECT / "tests/pinned/a1179c2/models/dfm")
    with pytest.raises(InputError, match=r'`arrivals` is "no". Give True or False'):
        model.nowcast(make_log(10), arrivals="no")
