"""``fit``, ``load`` and ``run_backtest``, for pandas and Polars frames, Arrow tables and files. None needs Spark."""

from convprob_spark.api.backtests import Backtest, run_backtest
from convprob_spark.api.model import Model, fit, load

__all__ = ["Backtest", "Model", "fit", "load", "run_backtest"]
