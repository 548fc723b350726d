"""``backtest --nowcast``, which grades pending conversions by click day, or with ``--arrivals`` by day of arrival."""
