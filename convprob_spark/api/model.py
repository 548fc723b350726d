"""``convprob_spark.Model``, and the two functions that make one: ``fit`` and ``load``."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from convprob_spark.api.inputs import NAMING, Given, open_small, run_on_path
from convprob_spark.backends.interface import Backend
from convprob_spark.events.columns.fields import ROW
from convprob_spark.events.columns.frames import library_of
from convprob_spark.events.outages import group_aliases
from convprob_spark.io.sources import Inputs
from convprob_spark.model.fitted import FittedModel
from convprob_spark.nowcast.grouping import CLICK_DAY, group_names
from convprob_spark.nowcast.options import NowcastOptions, spend_tables
from convprob_spark.options.signatures import with_options
from convprob_spark.options.table import FIT_NAMES, FIT_OPTIONS, NOWCAST_OPTIONS, READING_NAMES, checked_values
from convprob_spark.report.budget.output import report_target, with_report
from convprob_spark.report.model.summary import ModelSummary
from convprob_spark.workflows.models import TrainedModel, load_model, save_model
from convprob_spark.workflows.nowcast import nowcast
from convprob_spark.workflows.options import FitOptions
from convprob_spark.workflows.score import competing_clicks, gap_warnings, score
from convprob_spark.workflows.update import check_flags, refit, with_models_options

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from convprob_spark.options.stubs import FitArguments, NowcastArguments, ScoreArguments

_NEW_DATA = ("as_of", "conversions", "key", *READING_NAMES, "engine")


class Model:
    """A fitted model, made by ``fit`` or ``load``.

    Its methods return the kind of frame that they are given, and pandas for a path. They read times as the fit did,
    unless an argument says otherwise.

    Examples
    --------
    >>> model = convprob_spark.load("model")
    >>> scored = model.score(clicks)
    """

    def __init__(self, _trained: TrainedModel) -> None:
        self._trained = _trained

    @property
    def summary(self) -> ModelSummary:
        """The fit's results: ``str()`` gives text, ``to_dict()`` the figures, and ``to_html()`` the report.

        Examples
        --------
        >>> model.summary.to_dict()["estimator"]
        'bias-adjusted'
        """
        return ModelSummary(self._trained.fitted)

    @with_options(NAMING, _NEW_DATA)
    def score(self, data: Any, *, labels: bool = False, **options: "Unpack[ScoreArguments]") -> Any:
        """Add each click's probability of converting, with its standard error and 95% bounds.

        Parameters
        ----------
        data : pandas or Polars frame, Arrow table, or path
            The clicks, with the model's covariates.

        Returns
        -------
        frame
            Every row and column of ``data``, and ``p_conversion``, ``p_se``, ``p_lower`` and ``p_upper``. With click
            times and conversions it also has ``p_pending``, and for a model with a value, ``expected_value``.
            ``p_label`` is 1 for a click that has converted, and otherwise its ``p_pending``.

        Examples
        --------
        >>> list(model.score(clicks).filter(like="p_"))
        ['p_conversion', 'p_se', 'p_lower', 'p_upper', 'p_pending']
        """

        def work(backend: Backend, inputs: Inputs) -> tuple[pa.Table, list[str]]:
            scores = score(model, inputs, labels=labels)
            if is_frame:
                rows = scores.table.select({name: name for name in (ROW, *scores.columns)}).collect()
                rows = rows.sort_by(ROW).select(scores.columns)
            else:
                rows = scores.table.collect()
            counts = {name: rows.num_rows - rows[name].null_count for name in scores.columns}
            return rows, [*scores.warnings, *gap_warnings(rows.num_rows, counts)]

        with NAMING.errors():
            checked_values({"labels": labels})
            model, is_frame = self._for_call(options), library_of(data) is not None
            given = Given.of({"data": data, **options})
            rows, warnings = given.run(work, replace(model.options, where=competing_clicks(model)))
        NAMING.warn(warnings)
        return given.extended(rows) if is_frame else given.as_frame(rows)

    @with_options(NAMING, [*NOWCAST_OPTIONS, "where", *_NEW_DATA, "outages"])
    def nowcast(
        self,
        data: Any,
        by: str | Sequence[str] = CLICK_DAY,
        *,
        report: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        **options: "Unpack[NowcastArguments]",
    ) -> Any:
        """Estimate the final conversions, revenue, CPA and ROAS of each group of clicks, with 95% bounds.

        Parameters
        ----------
        data : pandas or Polars frame, Arrow table, or path
            The clicks, converted or not. ``conversions``, ``spend`` and ``outages`` may be any of these too.
        overwrite : bool
            Replace the page at ``report`` if it exists.

        Returns
        -------
        frame
            A row for each group. It has the revenue if the model has a value, and the CPA and ROAS if there is a cost.

        Examples
        --------
        >>> by_day = model.nowcast(clicks)
        >>> budget = model.nowcast(clicks, ["week", "campaign"], cost="cost", target_roas=3, report="budget.html")
        >>> coming = model.nowcast(clicks, "week", arrivals=True)
        """
        where, spend = options.get("where"), spend_tables(options.get("spend"))

        def work(backend: Backend, inputs: Inputs) -> tuple[pa.Table, list[str]]:
            page = report_target(backend, report, overwrite, [data, given.conversions, *spend, given.outages])
            with_spend = settings.with_spend(spend, partial(open_small, backend, "spend"))
            with nowcast(model, inputs, names, where, with_spend) as result, with_report(result, page) as held:
                rows = held.rows.collect()
            return rows, result.warnings

        with NAMING.errors():
            model, names = self._for_call(options), group_names(by)
            given, settings = Given.of({"data": data, **options}), NowcastOptions.of(**options)
            reading = replace(model.options, where=None).updated(where=where)
            also_read = [
                *names,
                *filter(None, settings.amounts.values()),
                *group_aliases(model.fitted.metadata.outages),
            ]
            rows, warnings = given.run(work, reading, also_read, [*spend, report])
        NAMING.warn(warnings)
        return given.as_frame(rows)

    def _for_call(self, options: Mapping[str, Any]) -> TrainedModel:
        """Return the model with a call's options, except ``where``: the model's own says which clicks were fitted."""
        return self._trained.with_options(**{name: options.get(name) for name in FIT_OPTIONS if name != "where"})

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the model as a folder that the commands, ``ConversionModel.load`` and ``Scorer.load`` also open.

        Parameters
        ----------
        path : str or PathLike
            The folder.
        overwrite : bool
            Replace an earlier model at ``path``.

        Examples
        --------
        >>> model.save("model", overwrite=True)
        """
        run_on_path(lambda backend, name: save_model(backend, self._trained, name, overwrite), path)

    def __repr__(self) -> str:
        return repr(self.summary)


def load(path: str | os.PathLike[str]) -> Model:
    """Open a model that ``Model.save``, ``convprob fit`` or a ``ConversionModel`` saved.

    Parameters
    ----------
    path : str or PathLike
        The model's folder.

    Examples
    --------
    >>> model = convprob_spark.load("model")
    """
    return Model(run_on_path(load_model, path))


def trained_of(model: Model) -> TrainedModel:
    """Return the model's internal form. This is a function because a property would be public."""
    return model._trained


@with_options(NAMING, [*FIT_NAMES, *READING_NAMES, "engine", "outages"])
def fit(
    data: Any,
    *,
    click_time: str | None = None,
    conversions: Any = None,
    warm_start: Model | str | os.PathLike[str] | None = None,
    delay_prior: Model | str | os.PathLike[str] | None = None,
    update: Model | str | os.PathLike[str] | None = None,
    whole_fit_every: str | timedelta | None = None,
    **options: "Unpack[FitArguments]",
) -> Model:
    """Fit the probability that a click converts within the window, allowing for late conversions.

    A problem with the data or the fit that does not stop it is raised as a ``UserWarning``.

    Parameters
    ----------
    data : pandas or Polars frame, Arrow table, or path
        A row for each click, converted or not. ``conversions`` and ``outages`` may be any of these too.

    Returns
    -------
    Model

    Examples
    --------
    >>> model = convprob_spark.fit(
    ...     clicks, click_time="clicked_at", conversion_time="ordered_at", categorical=["campaign"], value="revenue"
    ... )
    >>> by_campaign = model.nowcast(clicks, by="campaign")
    """
    arguments = {"data": data, "click_time": click_time, "conversions": conversions, **options}
    with NAMING.errors():
        settings = FitOptions().updated(**{name: arguments.get(name) for name in FIT_OPTIONS})
        every = checked_values({"whole_fit_every": whole_fit_every}).get("whole_fit_every")
        check_flags(update is not None, every)
        earlier = None if update is None else trained_of(update if isinstance(update, Model) else load(update))
        settings = with_models_options(settings, earlier)
        settings.check(conversions is not None)
        start, prior = _fitted(warm_start), _fitted(delay_prior)
        work = partial(
            refit, options=settings, warm_start=start, delay_prior=prior, update=earlier, whole_fit_every=every
        )
        given = Given.of(arguments)
        trained = given.run(work, settings)
    NAMING.warn(trained.fitted.metadata.warnings)
    return Model(trained)


def _fitted(model: Model | str | os.PathLike[str] | None) -> FittedModel | None:
    return None if model is None else trained_of(model if isinstance(model, Model) else load(model)).fitted
