"""``backtest --nowcast``."""
