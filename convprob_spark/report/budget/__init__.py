"""The budget page of ``convprob nowcast --report``."""
