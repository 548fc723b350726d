"""The manual says what the product has, and its examples run."""

import re
import shlex

import pandas as pd
import pytest
import typer
from support import PROJECT

from convprob_spark import ConversionEstimator
from convprob_spark.cli.main import app

DOCS = PROJECT / "docs"
PAGES = [PROJECT / "README.md", *DOCS.glob("*.md")]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_the_reference_has_every_flag_and_param_and_no_other_flag():
    commands = typer.main.get_command(app).commands.values()
    flags = {param.opts[0] for command in commands for param in command.params}
    reference = "".join((DOCS / f"{name}.md").read_text() for name in ("commands", "input", "nowcast"))
    reference = re.sub(r"python -m .*|\]\(.*?\)", "", reference)
    assert set(re.findall(r"--[a-z][\w-]+", reference)) == flags
    assert all(f"`{param.name}`" in (DOCS / "python.md").read_text() for param in ConversionEstimator().params)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [heading.replace(" ", "-") for heading in headings]


def test_the_readmes_commands_and_the_python_examples_run(convprob_local, spark, tmp_path):
    def placed(text):
        names = r"clicks|model|scores\.csv|nowcast\.csv|report\.html|python-model"
        return re.sub(rf'(?<=[ "])({names})(?="| -|$)', lambda name: f"{tmp_path}/{name[0]}", text)

    lines = "".join(examples(PAGES[0], "sh")).replace("\\\n", "").splitlines()
    for line in (line for line in lines if line.startswith("convprob ")):
        convprob_local(*shlex.split(placed(line.replace("100000", "5000")))[1:])
    assert (tmp_path / "scores.csv").read_text().count("\n") == 5001

    names = {"spark": spark}
    exec(placed(examples(DOCS / "python.md", "python")[0]), names)
    assert names["model"].summary.to_dict()["clicks"] == 5000
    exec(placed(examples(DOCS / "serving.md", "python")[0]), names)
    assert 0 < names["one"] < 1
    assert sorted(names["many"]) == pytest.approx(sorted(pd.read_csv(tmp_path / "scores.csv").p_conversion))
