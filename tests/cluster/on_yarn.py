"""One application on YARN, which meets executors that do not match it, and then loses one. Prints what came of each."""

import contextlib
import io
import json
import sys
from pathlib import Path

import psutil
from pyspark.sql import SparkSession

sys.path.insert(0, str(Path(__file__).parent.parent))
from cluster.processes import family, listening
from support import FLAGS, OPTIONS

from convprob_spark import main
from convprob_spark.backends.passes import PassTracker
from convprob_spark.backends.spark.backend import spark_backend
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import open_inputs
from convprob_spark.model.summary import Summary
from convprob_spark.workflows.fit import fit_model


def refusal(spark, name, log, python=None, path=None):
    """The exit code, the message and the number of jobs of a fit whose workers have another Python or path."""
    context, errors, code = spark.sparkContext, io.StringIO(), 0
    earlier = context.pythonExec, context.environment
    context.pythonExec = python or context.pythonExec
    context.environment = context.environment | ({"PYTHONPATH": path} if path else {})
    context.setJobGroup(name, name)
    try:
        with contextlib.redirect_stderr(errors):
            main(["fit", "--input", log, *FLAGS, "--output", f"{log}-model"])
    except SystemExit as stop:
        code = stop.code
    context.pythonExec, context.environment = earlier
    context._jsc.sc().listenerBus().waitUntilEmpty(600_000)
    return code, errors.getvalue(), len(context.statusTracker().getJobIdsForGroup(name))


def executors(spark, yarn):
    """This application's, among the processes of the tests' YARN."""
    found = []
    for process in family(yarn):
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.name() == "java" and {"--executor-id", spark.sparkContext.applicationId} <= {*process.cmdline()}:
                found.append(process)
    return found


def fit_with_a_kill(spark, log, yarn):
    killed = []

    def progress(_):
        if tracker.passes >= 3 and not killed:
            killed.extend(executors(spark, yarn))
            killed[0].kill()

    tracker = PassTracker(progress)
    with spark_backend(spark) as backend:
        fitted = fit_model(backend, open_inputs(backend, log, None, ReadOptions()), OPTIONS, tracker).fitted
    pids = {"killed": killed[0].pid, "after": [process.pid for process in executors(spark, yarn)]}
    return {"fit": Summary(fitted).to_dict(), **pids}


if __name__ == "__main__":
    given = json.loads(sys.argv[1])
    spark = SparkSession.builder.getOrCreate()
    try:
        found = {name: refusal(spark, name, given["log"], **case) for name, case in given["mismatches"].items()}
        found |= fit_with_a_kill(spark, given["log"], given["yarn"])
        found["listening"] = sorted(listening(given["yarn"]) | listening(psutil.Process().ppid()))
    finally:
        spark.stop()
    print(json.dumps(found))
