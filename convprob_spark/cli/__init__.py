"""The ``convprob`` command. A command parses its flags, calls the library and prints.

Commands import the library only when they run, so that ``--help`` and usage errors come at once.
"""
