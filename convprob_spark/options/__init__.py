"""The table of options, from which the flags, the Params and the Python arguments are made.

``convprob --help`` imports this package, so it imports no numerical library.
"""
