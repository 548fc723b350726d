"""Nightly: update the model to the run's time, check it, publish it, score the day's clicks, and nowcast.

The settings are the Airflow Variable ``convprob``: see conf/airflow-variable.json. Under its ``root``, each fit
has a folder in ``models/``, and each that passed its check a small JSON file in ``published/``, named by its
as-of. A run sees only what was published for its own time or before, so a backfill neither starts from a newer
model nor displaces one. ``current.json`` is a copy of the newest.
"""

import inspect
import json
import re
import uuid
from datetime import datetime, timedelta, timezone
from typing import Any
from urllib.parse import urlsplit

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG, ObjectStoragePath, Variable, task

try:
    from airflow.sdk import CronTriggerTimetable
    from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException
except ImportError:  # Before Airflow 3.2.
    from airflow.exceptions import AirflowFailException, AirflowSkipException
    from airflow.timetables.trigger import CronTriggerTimetable

CONNECTION = "convprob_spark"
"""A Spark connection, which holds the master. One that does not exist means YARN."""

MODEL_NAME = re.compile(r"(\d{8}T\d{6}Z)-[0-9a-f]{8}")
"""A model's folder: its as-of, and a random part."""

MAX_NAMED = 20
"""The most outages that an error names."""

Entry = dict[str, Any]


def settings() -> dict[str, Any]:
    return {"min_conversions": 100, "max_rate_change": 0.25, "whole_fit_days": 7} | Variable.get(
        "convprob", deserialize_json=True
    )


def stamp(moment: datetime) -> str:
    """Sorts as the times do."""
    return moment.astimezone(timezone.utc).strftime("%Y%m%dT%H%M%SZ")


def root() -> ObjectStoragePath:
    """The root as Airflow reaches it."""
    given = settings()
    if "airflow_root" not in given and "@" in urlsplit(given["root"]).netloc:
        raise AirflowFailException(
            f"Airflow would take the part before the @ in {given['root']} for a connection. Add the key airflow_root "
            "to the Variable, with Airflow's name for that folder: abfs://CONNECTION@CONTAINER/PATH."
        )
    path = ObjectStoragePath(given.get("airflow_root", given["root"]))
    path.fs.dircache.use_listings_cache = False  # Spark and other runs write there too.
    return path


def name_of(path: str) -> str:
    return path.rstrip("/").rpartition("/")[2]


def names_in(folder: ObjectStoragePath) -> list[str]:
    """``iterdir`` may list through another client than ``fs``, and answer from its cache."""
    return list(map(name_of, folder.fs.ls(folder.path, detail=False))) if folder.fs.exists(folder.path) else []


def newest(by: datetime | None = None) -> Entry | None:
    folder = root() / "published"
    names = [name for name in names_in(folder) if name[0].isdigit() and (by is None or name <= f"{stamp(by)}.json")]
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
    # A job can safely be submitted again. To find the first one instead, the provider needs YARN's REST API.
    resubmit = {"durable": False} if "durable" in inspect.signature(SparkSubmitOperator.__init__).parameters else {}
    return SparkSubmitOperator(
        task_id=task_id,
        conn_id=CONNECTION,
        name=f"convprob-{task_id}",
        application=job["application"],
        application_args=job["arguments"],
        files=job["files"],
        retries=2,
        **resubmit,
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
    if previous is not None and given["whole_fit_days"]:
        flags += ["--update", previous["model"], "--whole-fit-every", f"{given['whole_fit_days']}d"]
    elif previous is not None:
        flags += ["--warm-start", previous["model"]]
    if "history" in given:
        flags += ["--history", given["history"]]
    return submission("fit", *flags) | {"as_of": as_of.isoformat(), "model": model}


def utc(micros: int) -> datetime:
    return datetime(1970, 1, 1, tzinfo=timezone.utc) + timedelta(microseconds=micros)


def accepted_span(entry: Any) -> tuple[datetime, datetime]:
    """The start and the end of an entry of ``not_outages``. An end that is a plain date includes that day."""
    try:
        start, end = (datetime.fromisoformat(entry[key].replace("Z", "+00:00")) for key in ("start", "end"))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise AirflowFailException(
            f"not_outages has {json.dumps(entry)}. Give a list of entries like "
            '{"start": "2026-03-01", "end": "2026-03-02"}, with any grouping columns as further keys.'
        ) from error
    end += timedelta(days=len(entry["end"]) <= len("2026-03-02"))
    return start.replace(tzinfo=start.tzinfo or timezone.utc), end.replace(tzinfo=end.tzinfo or timezone.utc)


def accepts(entry: Any, outage: Entry) -> bool:
    """An entry without grouping columns is about every series."""
    (start, end), group = accepted_span(entry), outage["group"]
    levels = {name: level for name, level in entry.items() if name not in ("start", "end")}
    is_same_series = all(name in group and str(group[name]) == str(level) for name, level in levels.items())
    return is_same_series and start <= utc(outage["start"]) and utc(outage["end"]) <= end


def describe_outage(outage: Entry, as_of: datetime) -> str:
    series = ", ".join(f"{name} {json.dumps(level, ensure_ascii=False)}" for name, level in outage["group"].items())
    start, end = (f"{utc(outage[key]):%Y-%m-%dT%H:%MZ}" for key in ("start", "end"))
    dates = f"since {start}" if utc(outage["end"]) > as_of else f"from {start} to {end}"
    return f"{series or 'the whole log'} {dates}"


def check_outages(outages: list[Entry], accepted: list[Any], as_of: datetime) -> None:
    """Refuse the outages that the fit found by itself, unless someone has accepted them."""
    found = [each for each in outages if not each["is_declared"] and not any(accepts(one, each) for one in accepted)]
    if not found:
        return
    named = [describe_outage(each, as_of) for each in sorted(found, key=lambda each: -each["end"])[:MAX_NAMED]]
    named += [f"and {len(found) - MAX_NAMED:,} more"] * (len(found) > MAX_NAMED)
    raise AirflowFailException(
        f"The conversion feed seems to be down or late for {'; '.join(named)}. If tracking was down, declare that in "
        "the file that the config's key outages names. If the feed lags, set the config's key known-time. Then clear "
        "plan_fit and its downstream tasks. If the feed was fine, add those dates to not_outages in the Variable, "
        "and clear this task."
    )


@task
def check(as_of: str, model: str) -> Entry:
    """A fit that does not converge exits 3 and saves no model, so it never gets this far."""
    given, previous = settings(), newest(datetime.fromisoformat(as_of))
    facts = json.loads((root() / "models" / name_of(model) / "fit" / "part-00000.json").read_text())["facts"]
    check_outages(facts.get("outages", []), given.get("not_outages", []), datetime.fromisoformat(as_of))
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
    put(root() / "published" / f"{stamp(datetime.fromisoformat(entry['as_of']))}.json", entry)
    written = None
    while (latest := newest()) is not None and latest != written:  # Another run may publish meanwhile.
        put(root() / "current.json", latest)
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


@task(trigger_rule="all_done")
def remove_old_models(as_of: str) -> list[str]:
    """Age counts from when a model was saved, not from its as-of, so the models of a backfill are kept as long."""
    if (days := settings().get("keep_days")) is None:
        raise AirflowSkipException("The Variable has no key keep_days.")
    if type(days) not in (int, float) or not days > 0:
        raise AirflowFailException(f"keep_days is {days!r}. Give a number above 0, or remove the key.")
    in_service = {name_of(entry["model"]) for entry in (newest(), newest(datetime.fromisoformat(as_of))) if entry}
    models, oldest, removed = root() / "models", datetime.now(timezone.utc) - timedelta(days=days), []
    for folder in (models / name for name in names_in(models)):
        if (name := MODEL_NAME.fullmatch(folder.name)) is None or folder.name in in_service:
            continue
        files = [file for file in folder.fs.find(folder.path) if not file.endswith("/")]
        if not files or max(map(folder.fs.modified, files)) > oldest:
            continue
        # The entry goes first, so that none ever names a model that is gone.
        entry = root() / "published" / f"{name[1]}.json"
        if entry.exists() and name_of(json.loads(entry.read_text())["model"]) == folder.name:
            entry.unlink()
        folder.fs.rm(folder.path, recursive=True)
        removed.append(folder.name)
    return removed


with DAG(
    "convprob",
    # Plain cron text may mean intervals, whose logical date is their start. Each run would then be a day stale.
    schedule=CronTriggerTimetable("0 0 * * *", timezone="UTC"),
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
    jobs = [submit("score", scoring), submit("nowcast", nowcasting)]
    [published, *jobs, jobs >> remove_old_models(fitting["as_of"])] >> done
