"""``convprob_spark.run_backtest``, against the command."""

import html
import json
import re
import shlex
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from support import PROJECT, make_log

from convprob_spark import InputError, run_backtest
from convprob_spark.backtest.result import Result

pytestmark = pytest.mark.simulation
LOG = make_log(1500, days=25).assign(user=np.arange(1500) % 500)
OPTIONS = {"click_time": "click", "conversion_time": "sale", "window": "5d", "steps": 2}
FLAGS = "--click-time", "click", "--conversion-time", "sale", "--window", "5d", "--steps", 2
RIVAL = {"numeric": "price", "categorical": None, "user": "user"}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("arguments", "flags"),
    [
        ({"splits": 2, "train_share": 0.5, "seed": 3}, ("--splits", 2, "--train-share", 0.5, "--seed", 3)),
        ({"nowcast": True, "by": "device", "labels_final": True}, ("--nowcast", "--by", "device", "--labels-final")),
        (
            {"forward": True, "ahead": timedelta(days=2), "compare": RIVAL},
            ("--forward", "--ahead", "2d", "--compare", "numeric=price categorical= user=user"),
        ),
    ],
)
def test_a_frame_gives_what_the_command_gives(convprob_local, tmp_path, monkeypatch, arguments, flags):
    monkeypatch.setattr(Result, "page", lambda *_: b"")  # Drawing takes longer than all the rest.
    LOG.to_parquet(tmp_path / "log.parquet")
    paths = "--input", tmp_path / "log.parquet", "--output", tmp_path / "out"
    printed = convprob_local("backtest", *paths, *FLAGS, "--categorical", "campaign", *flags, "--json").stdout
    result = run_backtest(LOG, categorical="campaign", **OPTIONS, **arguments)

    expected = pd.read_csv(tmp_path / "out/results.csv")
    assert list(result.table) == list(expected)
    figures = [name for name in expected if not name.startswith(("seconds", "setting"))]
    pd.testing.assert_frame_equal(result.table[figures], expected[figures], check_dtype=False, atol=1e-7)
    assert list(result.to_dict()) == list(json.loads(printed))
    assert repr(result).startswith(f"{result.verdict}\n\n")


def test_a_path_with_its_warnings_and_its_page(tmp_path):
    LOG.to_csv(tmp_path / "log.txt", sep="|", index=False)
    with pytest.warns(UserWarning) as caught:
        result = run_backtest(tmp_path / "log.txt", sep="|", forward=True, **OPTIONS | {"steps": None, "window": "15d"})
    assert result.warnings == [str(warning.message) for warning in caught]
    assert any("fewer than 8 moments" in warning for warning in result.warnings)
    assert result.verdict.endswith("add `compare`.")

    result.save_report(tmp_path / "page.html")
    assert result.to_dict()["verdict"] in html.unescape((tmp_path / "page.html").read_text(encoding="utf-8"))
    with pytest.raises(InputError, match="overwrite=True"):
        result.save_report(tmp_path / "page.html")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"halflife": "3d"}, TypeError, "unexpected keyword argument 'halflife'"),
        ({"warm_start": "model"}, TypeError, "unexpected keyword argument 'warm_start'"),
        ({"arrivals": True}, InputError, "Add `nowcast=True`"),
        ({"nowcast": True, "forward": True}, InputError, "different backtests"),
        ({"nowcast": "yes"}, InputError, "Give True or False"),
        ({"nowcast": True, "splits": 40}, InputError, "`splits` does not apply"),
        ({"steps": 1.5}, InputError, "`steps` is .* whole number"),
        ({"l2": "much"}, InputError, "`l2` is"),
        ({"forward": True, "compare": "l2=3"}, InputError, "Give a dict"),
        ({"forward": True, "compare": [{"halflife": "3d"}]}, InputError, "halflife"),
        ({"forward": True, "compare": {"window": "3d"}}, InputError, "changes which clicks are graded"),
    ],
)
def test_bad_arguments_are_named_as_in_python(arguments, error, message):
    with pytest.raises(error, match=message):
        run_backtest(LOG, **OPTIONS | arguments)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_examples_in_the_docs_run(convprob_local, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Result, "page", lambda *_: b"")
    commands, code = re.findall(r"```\w+\n(.*?)```", (PROJECT / "docs/backtest.md").read_text(), re.DOTALL)
    for line in commands.replace("200000", "5000").replace("--splits 10", "--splits 1").splitlines():
        command, _, file = line.partition(" > ")
        printed = convprob_local(*shlex.split(command)[1:], *["--steps", 2] * ("backtest" in line)).stdout
        if file:
            (tmp_path / file).write_text(printed)
    assert len(list(tmp_path.glob("*/results.csv"))) == 4
    exec(code.replace("**shop", "steps=2, **shop"), {})
    assert "trust the nowcast" in capsys.readouterr().out
    assert (tmp_path / "backtest.html").exists()


@pytest.mark.slow
def test_the_function_is_imported_without_the_graders_or_matplotlib():
    code = "import sys; from convprob_spark import run_backtest; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "pyspark", "convprob_spark.backtest.driver"} & set(modules)
