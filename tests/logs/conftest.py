import json

import pytest


@pytest.fixture
def fit_json(convprob_local, tmp_path, monkeypatch):
    """Fits in the test's folder, saves the model as ``model``, and gives the summary."""
    monkeypatch.chdir(tmp_path)
    return lambda *flags: json.loads(convprob_local("fit", *flags, "--output", "model", "--overwrite", "--json").stdout)
