"""``convprob_spark.run_backtest``."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any

from convprob_spark.api.inputs import NAMING, Given, run_on_path
from convprob_spark.backends.interface import Backend
from convprob_spark.backtest.plan import Plan, choose_kind
from convprob_spark.errors import InputError, quote
from convprob_spark.io.outputs.sinks import page_target, write_page
from convprob_spark.nowcast.grouping import group_names
from convprob_spark.options.kinds import checked, to_switch
from convprob_spark.options.naming import Naming
from convprob_spark.options.signatures import with_options
from convprob_spark.options.table import BACKTEST_OPTIONS, FIT_NAMES, READING_NAMES, checked_values
from convprob_spark.workflows.options import OPTIONS, FitOptions

if TYPE_CHECKING:
    from convprob_spark.backtest.result import Result

_SWITCHES = "nowcast", "arrivals", "forward", "labels_final"
_NAMING = Naming(
    {**NAMING.names, "compare": "compare", "output": "path"} | {name: f"{name}=True" for name in _SWITCHES}
)


class Backtest:
    """The result of ``run_backtest``. ``repr`` gives the text of ``convprob backtest``, and a notebook shows its page.

    Attributes
    ----------
    table : pandas.DataFrame
        The rows of the command's results.csv.
    verdict : str
        The advice, and the evidence for it.
    warnings : list of str
        What is doubtful about the data, the fits or the grades.

    Examples
    --------
    >>> errors = backtest.table.groupby("method").error.mean()
    """

    def __init__(self, _result: "Result", _source: str) -> None:
        self._result, self._source = _result, _source
        self.table = _result.report.table.copy()
        self.verdict = _NAMING.reword(_result.report.verdict.text)
        self.warnings = list(map(_NAMING.reword, _result.warnings))

    def to_dict(self) -> dict[str, Any]:
        """Return the object that ``convprob backtest --json`` prints. It has ``recommended`` or ``trust``.

        Examples
        --------
        >>> is_trusted = backtest.to_dict()["trust"]
        """
        return dict(json.loads(self._result.json()))

    def save_report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the backtest's page.

        Parameters
        ----------
        path : path
            An HTML file.
        overwrite : bool
            Replace the file if it exists.

        Examples
        --------
        >>> backtest.save_report("backtest.html", overwrite=True)
        """

        def write(backend: Backend, name: str) -> None:
            write_page(page_target(backend, name, "--output", overwrite), self._result.page(self._source))

        run_on_path(write, path, _NAMING)

    def __repr__(self) -> str:
        return _NAMING.reword(self._result.text())

    def _repr_html_(self) -> str:
        return self._result.page(self._source, whole=False).decode()


@with_options(_NAMING, [*FIT_NAMES, "conversions", *READING_NAMES, "engine", "outages"])
def run_backtest(
    data: Any,
    *,
    nowcast: bool = False,
    by: str | Sequence[str] | None = None,
    arrivals: bool = False,
    forward: bool = False,
    compare: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    ahead: str | timedelta | None = None,
    steps: int | None = None,
    splits: int | None = None,
    train_share: float | None = None,
    labels_final: bool = False,
    seed: int = Plan.seed,
    **options: Any,
) -> Backtest:
    """Replay a log's past, and grade the estimators, the nowcast or rival settings on what then came.

    Without ``nowcast`` or ``forward``, the estimators are compared. Each warning is also raised as a ``UserWarning``.
    The log and its fit take the arguments of ``fit``, except ``warm_start`` and ``delay_prior``.

    Parameters
    ----------
    data : pandas or Polars frame, Arrow table, or path
        A row for each click, converted or not.
    nowcast : bool
        Grade the nowcast's pending conversions, and say whether to trust it.
    by : str or list of str
        With ``nowcast``, the columns that make the groups.
    arrivals : bool
        With ``nowcast``, grade the forecast of what lands on each of the next 14 days.
    forward : bool
        Grade the probabilities of the clicks after each moment.
    compare : dict or list of dict
        With ``forward``, the options that each rival changes, like ``{"half_life": "14d"}``. None is the default.
    labels_final : bool
        The log holds every conversion, even of its latest clicks.

    Examples
    --------
    >>> times = {"click_time": "clicked_at", "conversion_time": "ordered_at"}
    >>> backtest = convprob_spark.run_backtest(clicks, nowcast=True, by="campaign", steps=2, **times)
    """
    own = {name: value for name, value in locals().items() if value is not None and name not in ("data", "options")}
    from convprob_spark.backtest import driver  # It imports Matplotlib, which is slow.

    with _NAMING.errors():
        switches = {name: checked(name, own.pop(name, False), to_switch) for name in _SWITCHES}
        kind = choose_kind(nowcast, forward, [*own, *filter(switches.get, switches)])
        given = Given.of({"data": data, **options})
        settings = {name: value for name, value in options.items() if name in OPTIONS}
        baseline, rivals = _fit_options(settings, given), dict(_rivals(compare, settings, given))
        values = checked_values({name: own.get(name) for name in BACKTEST_OPTIONS})
        values |= {"by": group_names(own.get("by", ())), "arrivals": arrivals, "labels_final": labels_final}
        plan = Plan.of(baseline, kind, rivals=rivals, **values)

        # A frame's other columns are not converted, so name those that only a rival reads.
        covariates = [name for rival in rivals.values() for name in (*rival.numeric, *rival.categorical)]
        user = next(filter(None, (each.user for each in plan.settings.values())), None)
        work = partial(driver.run_backtest, plan=plan, progress=lambda status: None)
        result = given.run(work, replace(baseline, user=user), [*plan.by, *covariates])
    _NAMING.warn(result.warnings)
    return Backtest(result, given.data if isinstance(given.data, str) else "a frame")


def _fit_options(values: Mapping[str, Any], given: Given) -> FitOptions:
    options = FitOptions().updated(**values)
    options.check(given.conversions is not None)
    return options


def _rivals(compare: Any, baseline: Mapping[str, Any], given: Given) -> Iterator[tuple[str, FitOptions]]:
    """Yield each rival's options, under a name like ``half_life=14d l2=10``."""
    for changes in compare if isinstance(compare, list | tuple) else [] if compare is None else [compare]:
        if not isinstance(changes, Mapping) or not changes or not set(changes) <= set(OPTIONS):
            raise InputError(f"--compare has {quote(changes)}. Give a dict of fit's options, like {{'l2': 10}}.")
        name = " ".join(f"{option}={value}" for option, value in changes.items())
        yield name, _fit_options({**baseline, **changes}, given)
