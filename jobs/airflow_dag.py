"""Nightly: fit as of the run's time, check the model, publish it, score the day's clicks, and nowcast.

The settings are the Airflow Variable ``convprob``: see conf/airflow-variable.json. Under its ``root``, each fit
has a folder in ``models/``, and each that passed its check a small JSON file in ``published/``, named by its
as-of. A run sees only what was published for its own time or before, so a backfill neither starts from a newer
model nor displaces one. ``current.json`` is a copy of the newest.
"""

import json
import uuid
from datetime import datetime, timedelta, timezone
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG, ObjectStoragePath, Variable, task
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

CONNECTION = "convprob_spark"
"""A Spark connection, which holds the master. One that does not exist means YARN."""

Entry = dict[str, Any]


def settings() -> dict[str, Any]:
    return {"min_conversions": 100, "max_rate_change": 0.25} | Variable.get("convprob", deserialize_json=True)


def stamp(moment: datetime) -> str:
    """Sorts as the times do."""
    return moment.astimezone(timezone.utc).strftime("%Y%m%dT%H%M%SZ")


def newest(by: datetime | None = None) -> Entry | None:
    folder = ObjectStoragePath(settings()["root"]) / "published"
    names = [file.name for file in folder.iterdir()] if folder.exists() else []
    names = [name for name in names if name[0].isdigit() and (by is None or name <= f"{stamp(by)}.json")]
    return json.loads((folder / max(names)).read_text()) if names else None


def put(file: ObjectStoragePath, entry: Entry) -> None:
    """A reader sees the old file or the new, whole."""
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.parent / f"_{uuid.uuid4().hex}"
    draft.write_text(json.dumps(entry, indent=2) + "\n")
    draft.fs.mv(draft.path, file.path)


def submission(command: str, *flags: str) -> dict[str, Any]:
    given = settings()
    return {
        "application": f"{given['jobs']}/{command}.py",
        "files": given["config"],
        "arguments": ["--config", given["config"].rpartition("/")[2], *flags],
    }


def submit(task_id: str, job: Any) -> SparkSubmitOperator:
    return SparkSubmitOperator(
        task_id=task_id,
        conn_id=CONNECTION,
        name=f"convprob-{task_id}",
        application=job["application"],
        application_args=job["arguments"],
        files=job["files"],
        retries=2,
    )


@task(multiple_outputs=True)
def plan_fit(dag_run: Any = None) -> dict[str, Any]:
    given = settings()
    # A manual run may have no logical date.
    as_of = (dag_run.logical_date or dag_run.run_after).astimezone(timezone.utc).replace(microsecond=0)
    # A folder of its own, so that a repeat which fails its check has not replaced a good model.
    model = f"{given['root'].rstrip('/')}/models/{stamp(as_of)}-{uuid.uuid4().hex[:8]}"
    flags = ["--as-of", as_of.isoformat(), "--output", model, "--overwrite"]
    previous = newest(as_of)
    if previous is not None:
        flags += ["--warm-start", previous["model"]]
    if "history" in given:
        flags += ["--history", given["history"]]
    return submission("fit", *flags) | {"as_of": as_of.isoformat(), "model": model}


@task
def check(as_of: str, model: str) -> Entry:
    """A fit that does not converge exits 3 and saves no model, so it never gets this far."""
    given, previous = settings(), newest(datetime.fromisoformat(as_of))
    facts = json.loads((ObjectStoragePath(model) / "fit" / "part-00000.json").read_text())["facts"]
    conversions, rate = facts["conversions"], facts["adjusted_rate"]
    if conversions < given["min_conversions"]:
        raise AirflowFailException(
            f"The fit saw {conversions:,.0f} conversions, and min_conversions is {given['min_conversions']:,}. "
            "Check the conversion feed."
        )
    if previous is not None and abs(rate / previous["adjusted_rate"] - 1) > given["max_rate_change"]:
        raise AirflowFailException(
            f"The rate went from {previous['adjusted_rate']:.3%} to {rate:.3%}, and max_rate_change is "
            f"{given['max_rate_change']:g}. Check the log. If the change is real, raise the bound and clear this task."
        )
    return {"as_of": as_of, "model": model, "conversions": conversions, "adjusted_rate": rate}


@task
def publish(entry: Entry) -> None:
    root = ObjectStoragePath(settings()["root"])
    put(root / "published" / f"{stamp(datetime.fromisoformat(entry['as_of']))}.json", entry)
    written = None
    while (latest := newest()) is not None and latest != written:  # Another run may publish meanwhile.
        put(root / "current.json", latest)
        written = latest


def with_last_good_model(as_of: str) -> tuple[str, ...]:
    """The flags for it, whether or not it is this run's."""
    serving = newest(datetime.fromisoformat(as_of))
    if serving is None:
        raise AirflowFailException(f"No model has been published for {as_of} or before. See the fit and check tasks.")
    return "--model", serving["model"], "--as-of", as_of


@task(multiple_outputs=True, trigger_rule="all_done")
def plan_score(as_of: str) -> dict[str, Any]:
    """From the start of yesterday to the as-of."""
    first = (datetime.fromisoformat(as_of) - timedelta(days=1)).replace(hour=0, minute=0, second=0)
    return submission(
        "score",
        *with_last_good_model(as_of),
        *("--clicks-from", first.isoformat(), "--clicks-until", as_of),
        *("--output", settings()["scores"], "--output-format", "delta"),
    )


@task(multiple_outputs=True, trigger_rule="all_done")
def plan_nowcast(as_of: str) -> dict[str, Any]:
    """Each as-of has a folder of its own, so a backfill never displaces a newer nowcast."""
    folder = settings().get("nowcasts")
    if folder is None:
        raise AirflowSkipException("The Variable has no key nowcasts.")
    output = f"{folder.rstrip('/')}/{stamp(datetime.fromisoformat(as_of))}"
    return submission("nowcast", *with_last_good_model(as_of), "--output", output, "--overwrite")


with DAG(
    "convprob",
    schedule="0 0 * * *",
    start_date=datetime(2020, 1, 1, tzinfo=timezone.utc),
    catchup=False,
    max_active_runs=1,
    doc_md=__doc__,
) as dag:
    fitting = plan_fit()
    checked = check(fitting["as_of"], fitting["model"])
    submit("fit", fitting) >> checked
    published = publish(checked)
    scoring, nowcasting = plan_score(fitting["as_of"]), plan_nowcast(fitting["as_of"])
    published >> [scoring, nowcasting]
    # The run takes its state from its last task. Without this one, scoring would hide a failed check.
    done = EmptyOperator(task_id="done", trigger_rule="none_failed")
    [published, submit("score", scoring), submit("nowcast", nowcasting)] >> done
