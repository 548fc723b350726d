"""When a JVM that the command starts makes an archive of its classes, and when it uses one."""

import pytest

from convprob_spark.backends.spark.startup.class_archive import class_archive


@pytest.fixture(autouse=True)
def java(tmp_path, monkeypatch):
    """The files by which a Java is judged. Nothing is started."""
    home = tmp_path / "java"
    (home / "lib/server").mkdir(parents=True)
    for name in ("classes.jsa", "classes_nocoops.jsa"):
        (home / "lib/server" / name).touch()
    (home / "release").write_text('JAVA_VERSION="17.0.15"')
    monkeypatch.setenv("JAVA_HOME", str(home))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr("pyspark.SparkContext._gateway", None)
    for name in ("JAVA_TOOL_OPTIONS", "SPARK_CONF_DIR", "HADOOP_CONF_DIR"):
        monkeypatch.delenv(name, raising=False)
    return home


def second_run(site=None):
    assert class_archive(site or {}, delta=False) is None
    return class_archive(site or {}, delta=False)


def test_the_second_run_makes_the_archive_and_the_third_uses_it():
    archive = second_run()
    assert "ArchiveClassesAtExit" in archive.java_option
    archive.path.write_bytes(b"classes")
    assert class_archive({}, delta=False).java_option == f'"-XX:SharedArchiveFile={archive.path}"'
    assert class_archive({}, delta=True) is None


def test_after_a_failure_no_run_tries_again():
    second_run().path.touch()
    assert second_run() is None


def test_options_that_may_stop_the_jvm_rule_it_out():
    assert second_run({"spark.driver.extraJavaOptions": "-XX:+UseParallelGC -Dname=value"}) is not None
    assert second_run({"spark.driver.extraJavaOptions": "-Xshare:off"}) is None


def test_an_old_java_rules_it_out(java):
    (java / "release").write_text('JAVA_VERSION="11.0.2"')
    assert second_run() is None


def test_a_cache_that_cannot_be_written_rules_it_out(tmp_path):
    (tmp_path / "cache").touch()
    assert second_run() is None
