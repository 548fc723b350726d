"""A config file that YARN ships in client mode, when the driver gets no copy of it."""

import pytest

from convprob_spark.backends.spark.files.hadoop import read_shipped

pytestmark = pytest.mark.classic


def test_the_original_is_found_by_its_name_or_its_alias(spark, store, tmp_path):
    for file in (tmp_path / "a job.toml", tmp_path / "long.toml", store / "far away.toml"):
        file.write_text(file.stem)
    entries = (tmp_path / "a job.toml").as_uri(), f"file:{tmp_path}/long.toml#short.toml"
    session = spark.newSession()
    session.conf.set("spark.sql.legacy.setCommandRejectsSparkCoreConfs", "false")
    session.conf.set("spark.yarn.dist.files", ",".join([*entries, "viewfs://store/data/far%20away.toml"]))
    names = "a job.toml", "short.toml", "far away.toml", "long.toml"
    assert [read_shipped(session, name) for name in names] == [b"a job", b"long", b"far away", None]
