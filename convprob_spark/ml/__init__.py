"""The estimator and its model as pyspark.ml stages."""

from convprob_spark.ml.estimator import ConversionEstimator
from convprob_spark.ml.model import ConversionModel

__all__ = ["ConversionEstimator", "ConversionModel"]
