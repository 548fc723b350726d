"""The default backtest, which compares the estimators."""
