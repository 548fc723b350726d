"""Scoring with a saved model, without Spark or Java. ``Scorer`` is public, and the submodules are private."""

from convprob_spark.serving.scorer import Scorer

__all__ = ["Scorer"]
