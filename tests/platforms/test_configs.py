"""The examples in conf/."""

import json
import re
from importlib.metadata import distribution

import pytest
import yaml
from databricks.bundles.jobs import Job
from support import PROJECT, assert_same_fit, fit_local, make_log, to_spark

from convprob_spark.events.columns.raw import Columns

CONF = PROJECT / "conf"
LOG = make_log(1500)
EXPECTED = Columns(("price",), ("campaign", "device"))


def test_the_papers_headerless_layout(convprob, tmp_path):
    convprob("simulate", "--rows", 3000, "--no-header", "--output", tmp_path / "log.tsv")
    lines = (tmp_path / "log.tsv").read_text().splitlines()
    (tmp_path / "data.txt").write_text("".join(line.rpartition("\t")[0] + "\n" for line in lines))
    flags = "--input", tmp_path / "data.txt", "--output", tmp_path / "model", "--json"
    found = json.loads(convprob("fit", "--config", CONF / "criteo-conversion-logs.toml", *flags).stdout)
    assert (found["clicks"], found["set_aside"]) == (3000, {})
    assert found["adjusted_rate"] == pytest.approx(0.2, abs=0.03)


@pytest.mark.delta
def test_the_delta_config(convprob_in_session, spark, tmp_path):
    spark.sql("CREATE SCHEMA ads")
    clicks = to_spark(spark, LOG.rename(columns={"click": "clicked_at", "sale": "converted_at"}))
    clicks.write.format("delta").saveAsTable("ads.clicks")
    found = convprob_in_session("fit", "--config", CONF / "delta.toml", "--output", tmp_path / "first", "--json").stdout
    assert_same_fit(json.loads(found), fit_local(LOG, EXPECTED))


def test_the_bundles_job_fits_the_schema_of_databricks():
    bundle = yaml.safe_load((CONF / "databricks.yml").read_text())
    (job,) = bundle["resources"]["jobs"].values()
    assert Job.from_dict(job).as_dict() == job
    with pytest.raises(ValueError, match="max_runs"):
        Job.from_dict(job | {"max_runs": 1})

    (task,) = job["tasks"]
    assert task["environment_key"] in [each["environment_key"] for each in job["environments"]]
    assert set(re.findall(r"\$\{var\.(\w+)\}", json.dumps(job))) == set(bundle["variables"])
    wheel = task["python_wheel_task"]
    assert wheel["entry_point"] in distribution(wheel["package_name"]).entry_points.names
