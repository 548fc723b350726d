"""Paths that are not on the local file system, as on an object store."""

import json

import pandas as pd
import pytest
from support import FLAGS, assert_same_fit, fit_local, make_log, scores

from convprob_spark import ConversionModel, InputError

LOG = make_log(1500)
THERE = "viewfs://store/data"


def test_a_log_a_model_and_scores_on_another_file_system(convprob_in_session, store):
    (store / "a log").mkdir()
    LOG[:700].to_csv(store / "a log/one.csv.gz", index=False)
    LOG[700:].iloc[:, ::-1].to_csv(store / "a log/two.csv.gz", index=False)
    fit = "fit", "--input", f"{THERE}/a log", *FLAGS, "--output", f"{THERE}/fit", "--json"
    convprob_in_session(*fit, "--estimator", "naive")
    assert "--overwrite" in convprob_in_session(*fit, exit_code=2).stderr
    assert_same_fit(json.loads(convprob_in_session(*fit, "--overwrite").stdout), fit_local(LOG))
    assert_same_fit(ConversionModel.load(str(store / "fit")).summary.to_dict(), fit_local(LOG))

    convprob_in_session("score", "--model", f"{THERE}/fit", "--input", f"{THERE}/a log", "--output", f"{THERE}/scores")
    found = pd.read_parquet(store / "scores").p_conversion
    assert sorted(found) == pytest.approx(sorted(scores(fit_local(LOG), LOG).p_conversion))

    for path in (f"{THERE}/scores", f"{THERE}/a log"):
        with pytest.raises(InputError, match="never replaced"):
            ConversionModel.load(f"{THERE}/fit").write().overwrite().save(path)
