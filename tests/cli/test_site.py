import pytest

from convprob_spark import InputError
from convprob_spark.backends.site import merge_settings, site_settings
from convprob_spark.backends.spark.startup import delta_jars
from convprob_spark.io.formats.paths import needs_delta


def test_the_users_settings_win_and_their_lists_are_kept(tmp_path, monkeypatch):
    (tmp_path / "spark-defaults.conf").write_text(
        "# spark.master yarn\nspark.jars.packages   org.example:store:1 \nspark.jars.ivy=/c\nspark.ui.enabled true\n"
    )
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    monkeypatch.setenv("SPARK_DRIVER_MEMORY", "1g")
    monkeypatch.setenv("PYSPARK_SUBMIT_ARGS", "--conf 'spark.app.name=a master plan' --driver-memory 3g pyspark-shell")
    site = site_settings()
    assert "spark.master" not in site
    assert site["spark.driver.memory"] == "3g"
    ours = {"spark.jars.packages": "delta", "spark.jars": "a.jar", "spark.ui.enabled": "false"}
    assert merge_settings(site, ours) == {"spark.jars.packages": "org.example:store:1,delta", "spark.jars": "a.jar"}


@pytest.mark.parametrize(
    ("path", "kind", "needed"),
    [
        ("log.parquet", None, False),
        ("table:clicks", None, False),
        ("s3a://delta-air/log", "parquet", False),
        ("s3a://bucket/log", "Delta", True),
        ("s3a://bucket/log.delta@v3", None, True),
        ("table:delta.`/log`", None, True),
        ("here@2026-01-01T10:00:00Z", None, True),
    ],
)
def test_only_a_run_with_delta_needs_its_jars(tmp_path, monkeypatch, path, kind, needed):
    (tmp_path / "here/_delta_log").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    assert needs_delta([path], [kind]) == needed


def test_a_spark_without_a_known_delta_says_what_to_install(monkeypatch):
    def absent(name):
        raise delta_jars.PackageNotFoundError(name)

    monkeypatch.setattr(delta_jars, "version", absent)
    with pytest.raises(InputError, match=r"Spark 9\.9\. Run pip install delta-spark"):
        delta_jars.coordinate("9.9.0")
    monkeypatch.setattr(delta_jars, "version", lambda name: "4.4.1")
    with pytest.raises(InputError, match="Run pip install delta-spark"):
        delta_jars.coordinate("9.9.0")
    monkeypatch.setattr(delta_jars, "version", lambda name: "10.0.0")
    assert delta_jars.coordinate("9.9.0") == "io.delta:delta-spark_9.9_2.13:10.0.0"
