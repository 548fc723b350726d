"""Backtests: rewind a log, fit it as it looked then, and grade the fit against what came later.

A ``Plan`` says what to grade. ``driver.run_backtest`` runs it with the ``Grader`` of ``estimators``, ``forward`` or
``nowcast``, and returns a ``Result``, which makes the text, the JSON and the page.
"""
