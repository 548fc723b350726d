"""Jobs that take turns, and the Markdown that reports them."""

from collections.abc import Callable, Iterable, Mapping
from statistics import median
from typing import TypeVar

from benchmarks.measure import Run

R = TypeVar("R", bound=Run)


def in_turns(jobs: Mapping[str, Callable[[], R]], rounds: int) -> dict[str, list[R]]:
    """Run each job once in each round, so that a slow spell of the machine hits all alike."""
    runs: dict[str, list[R]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            runs[name].append(job())
    return runs


def row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def header(*cells: str) -> str:
    return f"{row(*cells)}\n{row(*['---'] * len(cells))}"


def spread(values: Iterable[float], digits: int = 1) -> str:
    """The median and the range."""
    values = list(values)
    return f"{median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def cost(runs: list[R]) -> tuple[str, str]:
    """The seconds, and the largest of the peaks in GiB."""
    return spread(run.seconds for run in runs), f"{max(run.peak_bytes for run in runs) / 2**30:.1f}"


def ratio(over: list[R], under: list[R]) -> str:
    """The ratios of the times, each within its round."""
    return spread((one.seconds / other.seconds for one, other in zip(over, under, strict=True)), 2)
