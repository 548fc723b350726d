"""The examples of docs/mlflow.md, and MLflow's server on loopback, in a process that has only the logged model."""

import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from importlib.metadata import distribution, packages_distributions
from pathlib import Path

import pytest
import requests
from mlflow.artifacts import download_artifacts
from numpy.testing import assert_array_equal
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support import PROJECT

EXAMPLE, SERVE, CURL = re.findall(r"```\w+\n(.*?)```", (PROJECT / "docs/mlflow.md").read_text(), re.DOTALL)
NAMES = {"click": "click_time", "sale": "conversion_time", "visits": "int1", "price": "int2"}
NAMES |= {"campaign": "cat1", "shop": "cat2"}
RECORDS = [
    {"int1": 3, "int2": 40, "cat1": "b", "cat2": 101, "note": "extra"},
    {"int1": None, "int2": 61.5, "cat1": None, "cat2": 102, "note": None},
    {"int1": 0, "int2": None, "cat1": "never seen", "cat2": None, "note": "extra"},
]
REQUESTS = {
    "dataframe_records": RECORDS,
    "dataframe_split": {"columns": list(RECORDS[0]), "data": [list(record.values()) for record in RECORDS]},
    "instances": RECORDS,
    "inputs": {name: [record[name] for record in RECORDS] for name in RECORDS[0]},
}


@pytest.fixture(scope="module")
def example(clicks):
    """The names that the page's Python example leaves."""
    clicks.rename(columns=NAMES).to_parquet("clicks")
    exec(EXAMPLE, names := {})
    return names


@pytest.fixture(scope="module")
def scorer(example, scorer_of):
    return scorer_of(example["model"])


@pytest.fixture(scope="module")
def post(example, store):
    """Runs the page's server on a free port. Gives a function that sends it a request."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    client, output = requests.Session(), store / "server.log"
    client.trust_env = False  # No proxy.
    with output.open("w") as log:
        server = subprocess.Popen(
            SERVE.replace("5001", port), shell=True, env=environment, stdout=log, stderr=log, start_new_session=True
        )
    try:
        deadline = time.monotonic() + 300
        while "Uvicorn running on" not in output.read_text():
            assert server.poll() is None and time.monotonic() < deadline, output.read_text()
            time.sleep(0.2)
        yield lambda **request: client.post(f"http://127.0.0.1:{port}/invocations", timeout=300, **request)
    finally:
        if server.poll() is None:
            os.killpg(server.pid, signal.SIGTERM)
        server.wait()


def probabilities(response):
    assert response.ok, response.text
    return [row["p_conversion"] for row in response.json()["predictions"]]


def test_the_pages_examples(example, scorer, post):
    assert_array_equal(example["scores"].p_conversion, scorer.predict_batch(example["clicks"]))
    _, address, _, header, _, body = shlex.split(CURL.replace("\\\n", ""))
    assert address == "http://127.0.0.1:5001/invocations"
    found = probabilities(post(data=body, headers=dict([header.split(": ")])))
    assert found == pytest.approx(list(map(scorer.predict, json.loads(body)["dataframe_records"])), rel=1e-12)


@pytest.mark.parametrize("form", REQUESTS)
def test_each_form_of_json(form, post, scorer):
    expected = list(map(scorer.predict, RECORDS))
    assert probabilities(post(json={form: REQUESTS[form]})) == pytest.approx(expected, rel=1e-12)


def test_a_bad_request_is_told_its_cause(post):
    for record, cause in (({"int1": 3}, "missing inputs"), (RECORDS[0] | {"cat1": {"a": 1}}, '"cat1" holds a dict')):
        response = post(json={"dataframe_records": [record]})
        assert response.status_code == 400 and cause in response.json()["message"]


def with_dependencies(names):
    found, waiting = set(), list(names)
    while waiting:
        if (name := canonicalize_name(waiting.pop())) not in found:
            found.add(name)
            needs = map(Requirement, distribution(name).requires or ())
            waiting += [need.name for need in needs if not need.marker or need.marker.evaluate({"extra": ""})]
    return found


def test_the_model_needs_only_its_own_code_and_its_requirements(example, scorer, tmp_path):
    folder = Path(download_artifacts(example["info"].model_uri, dst_path=tmp_path))
    listed = [Requirement(line).name for line in (folder / "requirements.txt").read_text().split()]
    needed = with_dependencies("mlflow-skinny" if name == "mlflow" else name for name in listed)
    owners = packages_distributions().items()
    unlisted = [module for module, names in owners if needed.isdisjoint(map(canonicalize_name, names))]
    assert "duckdb" in unlisted
    script = f"""
import importlib.util, json, sys
assert not any(map(importlib.util.find_spec, ["pyspark", "convprob_spark"]))
sys.modules.update(dict.fromkeys({unlisted}))
import mlflow
scores = mlflow.pyfunc.load_model({str(folder)!r}).predict({RECORDS})
print(json.dumps([sys.modules["convprob_spark"].__file__, list(scores.p_conversion)]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    source, found = json.loads(done.stdout)
    assert Path(source).is_relative_to(folder)
    assert found == pytest.approx(list(map(scorer.predict, RECORDS)), rel=1e-12)
