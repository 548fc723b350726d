"""The DAG's shape, and its Python tasks on a local root. These run on two releases of Airflow."""

import json
import os
import runpy
import time
from contextlib import nullcontext
from datetime import datetime, timezone
from pathlib import Path
from types import SimpleNamespace

import pytest

PROJECT = Path(__file__).parent.parent.parent


@pytest.fixture(scope="module")
def dag(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AIRFLOW_HOME", str(tmp_path_factory.mktemp("airflow")))
        yield SimpleNamespace(**runpy.run_path(str(PROJECT / "jobs/airflow_dag.py")))


@pytest.fixture
def configure(tmp_path, monkeypatch):
    def configure(**settings):
        variable = {"jobs": "jobs", "config": "job.toml", "root": str(tmp_path)}
        monkeypatch.setenv("AIRFLOW_VAR_CONVPROB", json.dumps(variable | settings))

    configure()
    return configure


@pytest.fixture
def night(dag, configure, tmp_path):
    """Plans the fit of a day in March, saves a model where it asks, and unless told otherwise publishes that."""

    def run(day, saved_days_ago=0, publish=True, **facts):
        plan = dag.plan_fit.function(SimpleNamespace(logical_date=datetime(2026, 3, day, tzinfo=timezone.utc)))
        (file := tmp_path / "models" / Path(plan["model"]).name / "fit/part-00000.json").parent.mkdir(parents=True)
        file.write_text(json.dumps({"facts": {"conversions": 500, "adjusted_rate": 0.1} | facts}))
        os.utime(file, (time.time() - saved_days_ago * 86400,) * 2)
        if publish:
            dag.publish.function(dag.check.function(plan["as_of"], plan["model"]))
        return plan

    return run


def serving(root):
    return json.loads((root / "current.json").read_text())["model"]


def test_the_last_task_waits_for_all_the_others(dag):
    assert [task.task_id for task in dag.dag.leaves] == ["done"]
    assert dag.dag.get_task("remove_old_models").upstream_task_ids >= {"score", "nowcast"}


def test_a_newer_model_takes_over_and_a_repeat_of_an_older_one_does_not(dag, night, tmp_path):
    first, second = night(1), night(2)
    assert serving(tmp_path) == second["model"]
    assert first["model"] in second["arguments"]
    repeat = night(1)
    assert serving(tmp_path) == second["model"]
    assert repeat["model"] in dag.with_last_good_model(repeat["as_of"])


def outage(first, stop, is_declared=False, **group):
    """From the start of one day in March to the start of another."""
    start, end = (int(datetime(2026, 3, day, tzinfo=timezone.utc).timestamp()) * 10**6 for day in (first, stop))
    return {"start": start, "end": end, "group": group, "is_declared": is_declared}


def test_a_model_is_published_only_if_its_outages_were_declared(dag, night, tmp_path):
    good = night(8, outages=[outage(2, 4, is_declared=True) | {"end": 1 << 62}])
    ongoing = outage(7, 9, campaign="brand")
    ongoing["end"] += 1
    with pytest.raises(dag.AirflowFailException) as refusal:
        night(9, outages=[outage(1, 2, is_declared=True), outage(2, 4), ongoing], adjusted_rate=0.01)
    named = 'for campaign "brand" since 2026-03-07T00:00Z; the whole log from 2026-03-02T00:00Z to 2026-03-04T00:00Z.'
    for part in (named, "key outages", "known-time", "not_outages"):
        assert part in str(refusal.value)
    assert serving(tmp_path) == good["model"]
    with pytest.raises(dag.AirflowFailException, match="and 5 more"):
        night(9, outages=[outage(2, 4, shop=str(shop)) for shop in range(25)])


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({}, None),
        ({"shop": 3}, None),
        ({"start": "2026-03-02T00:00Z", "end": "2026-03-04T00:00Z"}, None),
        ({"end": "2026-03-02"}, "seems to be down"),
        ({"start": "2026-03-03"}, "seems to be down"),
        ({"end": "2026-03-04T00:00+01:00"}, "seems to be down"),
        ({"shop": "4"}, "seems to be down"),
        ({"region": None}, "seems to be down"),
        ({"end": None}, "not_outages has"),
        ({"start": "Easter"}, "not_outages has"),
    ],
)
def test_a_finding_is_accepted_by_an_entry_that_covers_it(dag, configure, night, tmp_path, change, error):
    configure(not_outages=[{"start": "2026-03-02", "end": "2026-03-03"} | change])
    with pytest.raises(dag.AirflowFailException, match=error) if error else nullcontext():
        night(9, outages=[outage(2, 4, shop="3")])
    assert (tmp_path / "current.json").exists() == (error is None)


def test_airflow_may_have_its_own_name_for_the_root(dag, configure, night, tmp_path):
    configure(root="abfss://ads@shop.dfs.core.windows.net/convprob")
    with pytest.raises(dag.AirflowFailException, match="airflow_root"):
        night(1)
    configure(root="hdfs:///convprob", airflow_root=str(tmp_path))
    night(1)
    assert serving(tmp_path).startswith("hdfs:///convprob/models/20260301T000000Z-")


def test_old_models_go_but_never_one_in_service_or_a_strangers_folder(dag, configure, night, tmp_path):
    old, refused, replaced = night(1, 50), night(2, 50, publish=False), night(3, 50)
    backfilled, this_runs, newest = night(3), night(4, 50), night(5, 50)
    (stranger := tmp_path / "models/notes").mkdir()
    (stranger / "file").touch()
    os.utime(stranger / "file", (0, 0))

    with pytest.raises(dag.AirflowSkipException):
        dag.remove_old_models.function(this_runs["as_of"])
    for wrong in (0, -1, "30", True):
        configure(keep_days=wrong)
        with pytest.raises(dag.AirflowFailException, match="keep_days"):
            dag.remove_old_models.function(this_runs["as_of"])
    configure(keep_days=30)
    removed = dag.remove_old_models.function(this_runs["as_of"])

    assert sorted(removed) == sorted(Path(plan["model"]).name for plan in (old, refused, replaced))
    kept = {plan["model"] for plan in (backfilled, this_runs, newest)}
    assert set(map(str, (tmp_path / "models").iterdir())) == {*kept, str(stranger)}
    assert {json.loads(file.read_text())["model"] for file in (tmp_path / "published").iterdir()} == kept


def test_a_runs_logical_date_is_its_own_time_whatever_cron_text_means(dag, monkeypatch):
    monkeypatch.setenv("AIRFLOW__SCHEDULER__CREATE_CRON_DATA_INTERVALS", "True")
    again = runpy.run_path(str(PROJECT / "jobs/airflow_dag.py"))["dag"]
    assert type(again.timetable).__name__ == type(dag.dag.timetable).__name__ == "CronTriggerTimetable"
