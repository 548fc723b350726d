"""``backtest --forward``, which compares settings."""
