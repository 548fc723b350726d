import pytest

from convprob_spark.backends.spark.backend import spark_backend


@pytest.fixture
def both(local, spark):
    """The local backend, and Spark's in UTC, as a command would start it."""
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    with spark_backend(spark) as started:
        yield local, started
    spark.conf.set("spark.sql.session.timeZone", zone)
