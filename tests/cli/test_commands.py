import json

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, fit_local, make_log, scores

from convprob_spark import load

LOG = make_log(1500)
COLUMNS = ["--click-time", "click", "--conversion-time", "sale", "--numeric", "price,visits"]
COLUMNS += ["--categorical", "campaign", "--categorical", "device"]


@pytest.fixture
def fit(convprob, tmp_path):
    def run(*flags, log=LOG, **options):
        log.to_csv(tmp_path / "log.csv", index=False)
        paths = "--input", tmp_path / "log.csv", "--output", tmp_path / "model"
        return convprob("fit", *paths, *COLUMNS, *flags, **options)

    return run


def test_fit_prints_a_short_summary_and_warns_on_standard_error(fit):
    result = fit("--window", "90d", "--delay-model", "weibull")
    metadata = fit_local(LOG, window=90 * 86_400, delay_model="weibull").metadata
    for text in ("1,500", f"{metadata.expected_conversions:.1f}", "weibull (shape", "campaign=", "95% interval"):
        assert text in result.stdout
    assert len(result.stdout.splitlines()) < 25
    assert result.stderr.startswith("Warning: The log spans")


def test_json_is_the_saved_models_summary(fit, tmp_path):
    printed = json.loads(fit("--json", "--l2", "2").stdout)
    assert printed == load(tmp_path / "model").summary.to_dict()
    assert_same_fit(printed, fit_local(LOG, l2=2))

    assert "--overwrite" in fit(exit_code=2).stderr
    again = fit("--json", "--l2", "2", "--overwrite", "--warm-start", tmp_path / "model")
    assert_same_fit(json.loads(again.stdout), printed)


def test_a_config_file_gives_defaults_and_a_flag_wins(fit, tmp_path):
    config = tmp_path / "job.toml"
    config.write_text('l2 = 50\ndelay_model = "piecewise"\njson = true\nas-of = 2023-12-25T00:00:00Z\nrows = 5')
    found = json.loads(fit("--config", config, "--l2", "7").stdout)
    assert_same_fit(found, fit_local(LOG, l2=7, delay_model="piecewise", as_of=1_703_462_400))
    config.write_text("windw = '7d'")
    assert 'The nearest: "window"' in fit("--config", config, exit_code=2).stderr


def test_failures_have_their_exit_codes_and_no_trace(fit, tmp_path):
    assert fit("--weight", "prize", exit_code=2).stderr == (
        'Error: --weight: the log has no column "prize". The nearest: "price".\n'
    )
    separated = LOG.assign(sale=LOG.sale.where(LOG.campaign != "d"))
    assert fit("--l2", "0", log=separated, exit_code=3).stderr.startswith("Error: Separation")
    assert not (tmp_path / "model").exists()


def test_score_keeps_every_row_and_value_in_each_format(convprob, fit, tmp_path):
    fit()
    log = LOG.assign(note=' =a,"b" ', code="007").astype({"price": object})
    log.loc[3, "price"] = "dear"
    log.to_csv(tmp_path / "new.csv")
    command = "score", "--model", tmp_path / "model", "--input", tmp_path / "new.csv", "--output"

    result = convprob(*command, tmp_path / "scores.csv")
    assert result.stdout.startswith("Scored 1,499 of 1,500 rows")
    assert "1 rows have null scores" in result.stderr
    given, found = (pd.read_csv(tmp_path / name, dtype=str) for name in ("new.csv", "scores.csv"))
    pd.testing.assert_frame_equal(found[given.columns], given)
    expected = scores(fit_local(LOG), LOG, LOG.click.max())
    expected.loc[3] = np.nan
    np.testing.assert_allclose(found[expected.columns].astype(float), expected, atol=1e-7)

    convprob(*command, tmp_path / "scores")
    convprob(*command, tmp_path / "scores.jsonl.gz")
    for found in (pd.read_parquet(tmp_path / "scores"), pd.read_json(tmp_path / "scores.jsonl.gz", lines=True)):
        np.testing.assert_allclose(found[expected.columns], expected, atol=1e-7)

    assert "exists" in convprob(*command, tmp_path / "scores", exit_code=2).stderr
    convprob(*command, tmp_path / "scores", "--overwrite")
    for precious in ("new.csv", "model", ""):
        assert "overlaps the input" in convprob(*command, tmp_path / precious, "--overwrite", exit_code=2).stderr


def test_simulate_is_seeded_and_writes_the_papers_layout(convprob, tmp_path):
    def simulated(name, *flags):
        convprob("simulate", "--rows", 60_001, "--probability", 0.3, "--output", tmp_path / name, *flags)
        return tmp_path / name

    log = pd.read_parquet(simulated("a", "--seed", 1))
    assert log.shape == (60_001, 2 + 8 + 9 + 1)
    assert log.conversion_time.notna().mean() == pytest.approx(log.true_probability.mean(), abs=0.006)
    assert log.true_probability.mean() == pytest.approx(0.3, abs=0.005)
    text = pd.read_csv(simulated("a.tsv", "--seed", 1, "--no-header"), sep="\t", names=log.columns, dtype={12: str})
    assert text.click_time.tolist() == log.click_time.tolist()
    assert pd.read_parquet(simulated("b", "--seed", 2)).click_time.tolist() != log.click_time.tolist()
