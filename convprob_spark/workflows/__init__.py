"""Fit, score and nowcast, on any backend. The commands, the stages and the Python functions all call these."""
