"""Conversion probabilities on Spark, corrected for conversions that have not arrived yet.

The names in ``__all__``, and ``serving.Scorer``, are the public Python interface. Every other submodule is private.
"""

from typing import TYPE_CHECKING, Any

from convprob_spark.errors import ConvergenceError, ConvprobError, InputError

if TYPE_CHECKING:
    from convprob_spark.cli.main import main
    from convprob_spark.ml import ConversionEstimator, ConversionModel

__version__ = "0.1.0"
__all__ = ["ConvergenceError", "ConversionEstimator", "ConversionModel", "ConvprobError", "InputError", "main"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the statistics and a saved model can be used without Spark.
    if name in ("ConversionEstimator", "ConversionModel"):
        from convprob_spark import ml

        return getattr(ml, name)
    if name == "main":
        from convprob_spark.cli.main import main

        return main
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
