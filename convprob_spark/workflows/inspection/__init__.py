"""``convprob inspect``: what a table seems to hold, and a config to start from. It only advises."""
