"""Writing the budget page beside a nowcast, for ``nowcast --report`` and for ``report=`` in Python."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from convprob_spark.backends.interface import Backend
from convprob_spark.io.formats.paths import TABLE
from convprob_spark.io.outputs.sinks import page_target, write_page
from convprob_spark.io.outputs.targets import check_apart
from convprob_spark.io.storage.drafts import drafting
from convprob_spark.io.storage.location import Location
from convprob_spark.nowcast.run import Nowcast
from convprob_spark.options.kinds import to_path
from convprob_spark.options.table import checked_values


def report_target(
    backend: Backend, report: object, overwrite: bool, inputs: Iterable[object], output: str | None = None
) -> Location | None:
    """Return where the page goes, or None if ``report`` is None. Raise now if it may not or cannot be written.

    The page must stay apart from the table at ``output``, and from each of the ``inputs`` that is a path.
    """
    if (path := checked_values({"report": report, "overwrite": overwrite}).get("report")) is None:
        return None
    check_apart(backend, path, "--report", [each for each in map(to_path, inputs) if isinstance(each, str)])
    if output is not None and not output.startswith(TABLE):
        check_apart(backend, path, "--report", [output], "--output")
    target = page_target(backend, path, "--report", overwrite)
    with drafting(target):
        return target


@contextmanager
def with_report(nowcast: Nowcast, target: Location | None) -> Iterator[Nowcast]:
    """Yield the nowcast, and then write its page if there is a target. Its table is computed once for both."""
    if target is None:
        yield nowcast
        return
    from convprob_spark.report.budget.data import budget_report
    from convprob_spark.report.budget.page import budget_page  # Matplotlib is slow to import.

    with nowcast.table.kept() as table:
        yield (held := replace(nowcast, table=table))
        write_page(target, budget_page(budget_report(held)).encode(errors="replace"))
