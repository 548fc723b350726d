import json
from datetime import datetime, timezone

import pandas as pd
import pytest
from pyspark.sql import functions as F
from support import FLAGS, START, assert_same_fit, estimator, fit_local, make_log, to_spark

from convprob_spark import ConversionModel
from convprob_spark.durations import DAY
from convprob_spark.formats.dialect import ReadOptions
from convprob_spark.sources import open_source

pytestmark = pytest.mark.delta
LOG = make_log(1500).assign(id=range(1500))
FIRST = LOG[:1000]


@pytest.fixture(scope="module")
def table(spark, tmp_path_factory):
    """Its path, and a time between its two versions. The second has replaced the first one's files."""
    path = tmp_path_factory.mktemp("delta") / "it's a `log`"
    to_spark(spark, FIRST).write.format("delta").save(str(path))
    between = datetime.now(timezone.utc).isoformat()
    to_spark(spark, LOG).write.format("delta").mode("overwrite").save(str(path))
    return path, between


@pytest.fixture(scope="module")
def model(spark, tmp_path_factory):
    path = tmp_path_factory.mktemp("fitted") / "model"
    estimator().fit(to_spark(spark, LOG)).save(str(path))
    return path


def read(spark, path):
    return open_source(spark, str(path), ReadOptions())


def test_a_fit_records_its_version_and_has_one_row_of_history(convprob, spark, table, tmp_path):
    def fit(source, *flags):
        outputs = "--output", tmp_path / "model", "--overwrite", "--history", tmp_path / "history"
        return json.loads(convprob("fit", "--input", source, *FLAGS, *outputs, "--json", *flags).stdout)

    earlier = fit(f"{table[0]}@v0", "--as-of", START + 40 * DAY)
    assert_same_fit(earlier, fit_local(FIRST, as_of=START + 40 * DAY))
    fit(table[0], "--estimator", "naive")
    found = fit(table[0])
    assert_same_fit(found, fit_local(LOG))
    saved = ConversionModel.load(str(tmp_path / "model")).summary.to_dict()
    assert saved["tables"] == {"clicks": {"path": str(table[0]), "version": 1}}

    history = read(spark, tmp_path / "history").frame.orderBy("as_of").select(F.unix_seconds("as_of"), "adjusted_rate")
    assert list(map(tuple, history.collect())) == [(s["as_of_seconds"], s["adjusted_rate"]) for s in (earlier, found)]


def test_a_time_and_a_name_are_pinned_to_a_version(spark, table):
    assert read(spark, f"{table[0]}@{table[1]}").pinned["version"] == 0

    sales = to_spark(spark, LOG.dropna()[["id", "sale"]])
    sales.write.format("delta").saveAsTable("sales")
    model = estimator(conversions="table:sales", keyCol="id").fit(to_spark(spark, LOG.drop(columns="sale")))
    assert_same_fit(model.summary.to_dict(), fit_local(LOG))
    assert model.summary.to_dict()["tables"] == {"conversions": {"path": "table:sales", "version": 0}}
    pinned = read(spark, "table:sales").frame
    sales.write.format("delta").mode("append").saveAsTable("sales")
    assert pinned.count() == LOG.sale.count()


@pytest.mark.parametrize("named", [False, True])
def test_scores_replace_only_their_own_range(convprob, spark, model, tmp_path, named):
    """The named table's clicks are timestamps, and the other's are text."""
    log = LOG.assign(**{"a note": "x"})
    log.loc[0, "click"] = None
    if named:
        times = {name: pd.to_datetime(log[name], unit="s", utc=True) for name in ("click", "sale")}
        log.assign(**times).to_parquet(tmp_path / "log", coerce_timestamps="us")
    else:
        log.to_csv(tmp_path / "log", index=False)
    output = "table:scores" if named else tmp_path / "scores.delta"
    edge = int(LOG.click[5])

    for first, until in ((edge, edge + DAY), (edge - DAY, edge), (edge, edge + DAY)):  # A day, a backfill, a retry.
        flags = "--model", model, "--input", tmp_path / "log", "--output", output
        result = convprob("score", *flags, "--clicks-from", first, "--clicks-until", until)
        assert f"of {log.click.between(first, until, 'left').sum()} rows" in result.stdout
        assert "1 rows of the input are in no range" in result.stderr
    found = read(spark, output).frame.select(F.col("id").cast("long")).collect()
    assert sorted(row.id for row in found) == list(log.id[log.click.between(edge - DAY, edge + DAY, "left")])


def test_what_is_refused(convprob, table, model, tmp_path):
    LOG.to_parquet(tmp_path / "log.parquet")

    def fit(source, *flags):
        return convprob("fit", "--input", source, *FLAGS, "--output", tmp_path / "model", *flags, exit_code=2).stderr

    assert "Cannot read the Delta table" in fit(f"{table[0]}@v9")
    assert "no version from 2001-01-01" in fit(f"{table[0]}@2001-01-01")
    assert "has no versions" in fit(tmp_path / "log.parquet@v1")
    assert "not a table's name" in fit("table:sales; drop table sales")
    assert "overlaps the input" in fit(f"{table[0]}@v0", "--history", table[0])
    assert "never written to" in fit(tmp_path / "log.parquet", "--history", table[0])
    score = "score", "--model", model, "--input", tmp_path / "log.parquet", "--overwrite", "--output"
    assert "never written to" in convprob(*score, table[0], exit_code=2).stderr
    assert "go together" in convprob(*score, tmp_path / "out", "--clicks-from", START, exit_code=2).stderr
