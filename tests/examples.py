"""Running the examples in a docstring."""

import doctest


def run_examples(member, **names):
    """Run them with these global names, and raise if one fails or prints something else."""
    test = doctest.DocTestParser().get_doctest(member.__doc__, names, member.__qualname__, None, None)
    assert doctest.DebugRunner().run(test).attempted
