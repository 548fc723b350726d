"""``convprob study``."""

from itertools import product
from typing import Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.console import reporting
from convprob_spark.cli.options import Platform, flag, names
from convprob_spark.durations import DAY, parse_duration
from convprob_spark.errors import InputError, quote

Several = list[str] | None


def study(
    *,
    output: o.ReportFolder,
    replicates: Annotated[int, flag("--replicates", "N", "How many logs to simulate for each cell.")] = 100,
    delays: Annotated[
        Several, flag("--delays", "KIND,KIND", "exponential, weibull or spike-tail. By default the first two.")
    ] = None,
    probability: Annotated[
        Several,
        flag("--probability", "P,P", "The conversion probabilities. By default 0.3. The paper's are 0.1,0.3,0.6."),
    ] = None,
    mean_delay: Annotated[
        Several, flag("--mean-delay", "DURATION,DURATION", "The mean delays. By default 4d. The paper's are 2d,4d,7d.")
    ] = None,
    estimators: Annotated[
        Several, flag("--estimators", "NAME,NAME", "The estimators to compare. By default all.")
    ] = None,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    platform: Platform,
) -> None:
    """Run the paper's simulation studies. Each combination of delays, probability and mean delay is a cell.

    Example:
        convprob study --replicates 20 --delays weibull --probability 0.1,0.3 --output study
    """
    with reporting(platform.verbose, long=True) as progress:
        from convprob_spark.backends.interface import Backend
        from convprob_spark.io.outputs.sinks import FolderSink
        from convprob_spark.simulate.campaign import Cell
        from convprob_spark.simulate.study import ESTIMATORS, Study, StudyResults, run_study
        from convprob_spark.simulate.study_page import cell_table, cells, study_page

        factors = (
            names(delays) or ["exponential", "weibull"],
            [_number(text) for text in names(probability) or ["0.3"]],
            [parse_duration(text, "--mean-delay") / DAY for text in names(mean_delay) or ["4d"]],
        )
        chosen = tuple(dict.fromkeys(Cell(*levels) for levels in product(*factors)))
        plan = Study(chosen, tuple(dict.fromkeys(names(estimators))) or ESTIMATORS, replicates, seed)

        def work(backend: Backend) -> StudyResults:
            sink = FolderSink(backend, output, overwrite)
            sink.check()
            results = run_study(backend, plan, progress)
            sink.write({"results.csv": results.table.to_csv(index=False).encode(), "report.html": study_page(results)})
            return results

        results = platform.run(work, [output])
    for title, rows in cells(results):
        print(f"{title}\n{cell_table(rows)}\n")
    print(f"Wrote results.csv and report.html to {output}")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError as error:
        raise InputError(f"--probability has {quote(text)}. Give numbers, like 0.1,0.3,0.6.") from error
