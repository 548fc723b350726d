"""What only Spark Connect has. The tests of tests/spark run on it too."""

import shutil

import numpy as np
import pytest
from support import FLAGS, PROJECT, assert_same_fit, estimator, fit_local, make_log, to_spark

from convprob_spark import ConvergenceError, ConversionModel, InputError
from convprob_spark.backends.spark.backend import SparkBackend
from convprob_spark.backends.spark.files.remote import RemoteLocation
from convprob_spark.io.outputs.sinks import Sink
from convprob_spark.model.saved.folder import load_model

pytestmark = pytest.mark.connect
LOG = make_log(1500)


def test_without_a_cache_the_log_is_read_again_with_a_warning(spark, volume):
    found = estimator().fit(to_spark(spark, LOG)).summary.to_dict()
    assert_same_fit(found, fit_local(LOG))
    assert "--scratch" in found["warnings"][0]


@pytest.mark.parametrize("remote", [False, True])
def test_with_a_scratch_folder_the_log_is_read_once_and_nothing_is_left(spark, volume, tmp_path, store, remote):
    def watched(batches):
        with open(tmp_path / "reads", "a") as reads:
            reads.write("x")
        yield from batches

    clicks, folder = to_spark(spark, LOG).coalesce(1), (store if remote else volume) / "scratch"
    stage = estimator(scratch=f"viewfs://store/data/{folder.name}" if remote else folder)
    found = stage.fit(clicks.mapInArrow(watched, clicks.schema)).summary.to_dict()
    assert_same_fit(found, fit_local(LOG))
    assert (found["warnings"], (tmp_path / "reads").read_text()) == ([], "x")
    with pytest.raises(ConvergenceError):
        stage.setParams(l2=0, estimator="naive", where="campaign != 'd' or sale is null").fit(clicks)
    assert folder.exists()
    assert not list(folder.rglob("*.parquet"))


def test_a_deep_tree_empty_partitions_and_regrouping(spark):
    def numbers(batches):
        return [number for batch in batches for number in batch["id"].to_pylist()]

    blocks = SparkBackend(spark).table(spark.range(0, 6, 1, 9)).blocks(numbers)
    for _ in range(2):  # Before and after the partitions have been counted.
        assert blocks.sum(lambda number: np.array([1, number]), nbytes=10**9).tolist() == [6, 15]
    groups = blocks.regroup(lambda number: [(number % 2, number)])
    assert sorted(groups.sum(lambda total: [total])) == [6, 9]
    kept = [blocks._frame, groups._frame]
    assert all(frame.storageLevel.useDisk for frame in kept)
    blocks.release()
    groups.release()
    assert not any(frame.storageLevel.useDisk for frame in kept)


def test_a_save_that_is_cut_short_leaves_a_whole_model_and_can_be_redone(spark, monkeypatch, store):
    path, model = "viewfs://store/data/cut", ConversionModel.load(str(PROJECT / "tests/model/format-1/weibull"))
    shutil.copytree(PROJECT / "tests/model/format-1/naive", store / "cut")
    write = RemoteLocation.write_frame

    def fail_late(self, frame, kind):
        if str(self) == f"{path}/arrays":
            raise KeyboardInterrupt
        write(self, frame, kind)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RemoteLocation, "write_frame", fail_late)
        model.write().overwrite().save(path)
    assert ConversionModel.load(path).summary.to_dict() == model.summary.to_dict()
    with pytest.raises(InputError, match="overwrite"):
        model.save(path)
    model.setTimezone("Asia/Tokyo").write().overwrite().save(path)
    assert load_model(store / "cut").params["timezone"] == "Asia/Tokyo"
    assert not (store / "cut/_spare/fit").exists()


def test_a_killed_runs_finished_tasks_do_not_join_the_next_output(spark, store):
    task = store / "retried/_temporary/0/task_202601010000000000000000000000001_0001_m_000000"
    task.mkdir(parents=True)
    (task / "part-00000-killed.csv").write_text("id\n99\n")
    sink = Sink(SparkBackend(spark), "viewfs://store/data/retried", "csv")
    sink.check()
    sink.write(sink.backend.table(spark.range(0, 2, 1, 1)))
    assert [file.read_text() for file in (store / "retried").rglob("part-*")] == ["id\n0\n1\n"]


def test_a_backtest_runs_and_its_report_needs_a_folder_that_the_client_sees(convprob_in_session, tmp_path):
    LOG.to_parquet(tmp_path / "log.parquet")
    command = "backtest", "--input", tmp_path / "log.parquet", *FLAGS, "--steps", 2, "--splits", 2, "--output"
    assert "such as a Volume" in convprob_in_session(*command, "viewfs://store/data/report", exit_code=2).stderr
    assert "Use " in convprob_in_session(*command, tmp_path / "report").stdout
