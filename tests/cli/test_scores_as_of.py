"""``p_pending`` is as of the right moment, and from the right conversions."""

import pandas as pd
import pytest
from support import OPTIONS, START, fit_local, make_log, scores

from convprob_spark import Model
from convprob_spark.durations import DAY
from convprob_spark.workflows.models import TrainedModel

LOG = make_log(1500).assign(id=range(1500))
FITTED = fit_local(LOG)
PENDING = scores(FITTED, LOG, LOG.click.max()).p_pending


@pytest.fixture
def run(convprob, tmp_path):
    def run(command, log, *flags, exit_code=0, **options):
        Model(TrainedModel(FITTED, OPTIONS.updated(**options))).save(tmp_path / "model", overwrite=True)
        log.to_parquet(tmp_path / "log.parquet")
        paths = "--model", tmp_path / "model", "--input", tmp_path / "log.parquet", "--output", tmp_path / "out"
        result = convprob(command, *paths, "--overwrite", *flags, exit_code=exit_code)
        return None if exit_code else pd.read_parquet(tmp_path / "out"), result.stderr

    return run


def test_a_range_of_clicks_is_scored_as_of_the_whole_input(run):
    found, _ = run("score", LOG, "--clicks-from", START + 10 * DAY, "--clicks-until", START + 20 * DAY)
    assert sorted(found.id) == list(LOG.id[LOG.click.between(START + 10 * DAY, START + 20 * DAY, "left")])
    assert list(found.p_pending) == pytest.approx(list(PENDING[found.id]))
    assert 0 < found.p_pending.sum() < 1


def test_a_row_that_a_fit_would_set_aside_does_not_move_the_as_of(run):
    late = LOG[:1].assign(click=LOG.click.max() + 9 * DAY, price=float("inf"), id=-1)
    scored, nowcast = (run(command, pd.concat([LOG, late]))[0] for command in ("score", "nowcast"))
    assert scored.p_pending.sum() == pytest.approx(PENDING.sum()) == nowcast.pending.sum()


@pytest.mark.parametrize("name", ["click", "price", "loaded_at"], ids=["click time", "covariate", "another column"])
def test_a_column_of_the_clicks_is_not_taken_for_the_conversions_of_another_table(run, tmp_path, name):
    clicks, options = LOG.drop(columns="sale").assign(loaded_at=LOG.click + 60), {"conversion_time": name, "key": "id"}
    found, warnings = run("score", clicks, **options)
    assert "p_pending" not in found
    assert "Pass that table in --conversions" in warnings
    assert "Pass that table in --conversions" in run("nowcast", clicks, exit_code=2, **options)[1]

    LOG[["id", "sale"]].dropna().rename(columns={"sale": name}).to_parquet(tmp_path / "sales.parquet")
    found, _ = run("score", clicks, "--conversions", tmp_path / "sales.parquet", **options)
    pd.testing.assert_frame_equal(found.sort_values("id", ignore_index=True)[clicks.columns], clicks)
    assert list(found.p_pending) == pytest.approx(list(PENDING[found.id]))


def test_a_model_of_two_tables_scores_a_log_that_is_joined_already(run):
    assert run("score", LOG, key="id")[0].p_pending.sum() == pytest.approx(PENDING.sum())
