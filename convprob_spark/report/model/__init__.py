"""The page of ``convprob report``, and ``model.summary``."""
