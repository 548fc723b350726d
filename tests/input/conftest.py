import pytest
from support import estimator

from convprob_spark.clicklog.dialect import ReadOptions
from convprob_spark.clicklog.events import name_columns, snapshot
from convprob_spark.clicklog.sources import open_source
from convprob_spark.design.raw import read_blocks
from convprob_spark.engine.local import LocalBlocks
from convprob_spark.fitting.fit import fit
from convprob_spark.fitting.snapshot import Log
from convprob_spark.model.summary import Summary


@pytest.fixture
def fit_file(spark):
    """A file's summary. Spark reads it as it does for any command, and the fit runs in this process."""

    def run(path, options=None, **params):
        source, stage = open_source(spark, str(path), options or ReadOptions()), estimator(**params)
        spec = stage._spec_for(source.frame)
        columns = name_columns(source.frame, spec)
        events = snapshot(source.frame, None, spec, columns)
        batches = events.toArrow().to_batches() if spark.version >= "4" else events._collect_as_arrow()
        log = Log(LocalBlocks(list(read_blocks(batches, columns, None))), columns, None, {}, lambda: source.warnings)
        return Summary(fit(log, stage._settings())).to_dict()

    return run
