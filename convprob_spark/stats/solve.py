"""The choice of solver."""

from convprob_spark.arrays import Floats
from convprob_spark.stats.lbfgs import lbfgs
from convprob_spark.stats.newton import TOLERANCE, Solution, newton
from convprob_spark.stats.objective import Ridged
from convprob_spark.stats.passes import Search


def maximise(objective: Ridged, start: Floats, may_drift: bool = False) -> Search[Solution]:
    if objective.layout.pools is None:
        return newton(objective.evaluate, start, TOLERANCE, may_drift)
    return lbfgs(objective, start, TOLERANCE, may_drift)
