from dataclasses import replace

import pytest
from support import OPTIONS

from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.estimator.steps.fit import fit
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_inputs
from convprob_spark.model.summary import Summary
from convprob_spark.workflows.fit import open_log


@pytest.fixture
def fit_file(backend):
    """A file's summary. The engine makes its blocks as it does for any fit, and the passes run in this thread."""

    def run(path, reading=None, conversions=None, **values):
        inputs = open_inputs(backend, str(path), conversions and str(conversions), reading or ReadOptions())
        options = replace(OPTIONS, **values)
        log = open_log(backend, inputs, options)
        blocks = log.blocks.sum(lambda block: [block]) or []
        log.blocks.release()
        serial = replace(log, blocks=SerialBlocks(blocks), warnings=lambda: inputs.warnings + log.warnings())
        return Summary(fit(serial, options.settings())).to_dict()

    return run
