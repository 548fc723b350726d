"""The bias-adjusted estimator, on any engine. ``steps.estimators`` reads as the three steps of the paper."""
