from dataclasses import replace

import pytest
from support import estimator

from convprob_spark.clicklog.dialect import ReadOptions
from convprob_spark.clicklog.sources import open_source
from convprob_spark.engine.serial import SerialBlocks
from convprob_spark.fitting.fit import fit
from convprob_spark.model.summary import Summary


@pytest.fixture
def fit_file(spark):
    """A file's summary. Spark makes its blocks as it does for any fit, and the passes run in this process."""

    def run(path, options=None, **params):
        source, stage = open_source(spark, str(path), options or ReadOptions()), estimator(**params)
        log = stage._open(source.frame, None)
        blocks = log.blocks.sum(lambda block: [block]) or []
        log.blocks.release()
        local = replace(log, blocks=SerialBlocks(blocks), warnings=lambda: source.warnings + log.warnings())
        return Summary(fit(local, stage._settings())).to_dict()

    return run
