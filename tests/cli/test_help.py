"""``--help``: examples, and flags under headings."""

import re
import shlex
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from convprob_spark.cli.main import app

COMMANDS = typer.main.get_command(app).commands


def sections(name):
    """The text under each heading of a command's help."""
    parts = re.split(r"^(\w[^:\n]*):\n", CliRunner().invoke(app, [name, "--help"]).stdout, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def flags_in(text):
    return re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_has_examples_that_parse_as_printed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shop.toml").write_text('input = "shop.csv"\nclick-time = "clicked_at"\n')
    examples = sections(name).get("Examples", "").replace("\\\n", "").strip().splitlines()
    assert examples, 'Add an "Example:" section to the docstring of the command.'
    for words in map(shlex.split, examples):
        assert words[:2] == ["convprob", name]
        root = typer.Context(typer.main.get_command(app))
        assert COMMANDS[name].make_context(name, words[2:], parent=root).args == []


@pytest.mark.parametrize("name", COMMANDS)
def test_each_flag_is_under_one_heading_and_the_required_ones_come_first(name):
    groups = {heading: flags_in(text) for heading, text in sections(name).items() if heading != "Examples"}
    params = COMMANDS[name].params
    assert sorted(flag for flags in groups.values() for flag in flags) == sorted(param.opts[0] for param in params)
    assert next(iter(groups)) == "Main options"
    assert {param.opts[0] for param in params if param.required} <= set(groups["Main options"])


def test_the_first_example_chooses_the_main_options():
    text = sections("fit")
    main = "--input --click-time --conversion-time --categorical --value --window --output"
    assert flags_in(text["Main options"]) == main.split()
    assert "--l2" in flags_in(text["Estimation"])


def test_help_imports_no_numerical_library():
    code = "import sys, convprob_spark; convprob_spark.main(['nowcast', '--help']); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "--arrivals" in printed
    assert not {"numpy", "pandas", "pyarrow", "pyspark"} & set(printed.splitlines()[-1].split())
