import pytest
from typer.testing import CliRunner

from convprob_spark.cli.main import app


@pytest.fixture
def convprob(spark):
    """Runs a command in this process, where it finds the tests' session."""

    def run(*arguments, exit_code=0):
        result = CliRunner().invoke(app, list(map(str, arguments)))
        assert result.exit_code == exit_code, result.output
        return result

    return run
