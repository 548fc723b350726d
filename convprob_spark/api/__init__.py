"""``fit`` and ``load``, for pandas and Polars frames, Arrow tables and files. None of it needs Spark."""

from convprob_spark.api.fitting import fit
from convprob_spark.api.model import Model, load

__all__ = ["Model", "fit", "load"]
