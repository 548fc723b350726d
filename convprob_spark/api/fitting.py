"""``convprob_spark.fit``."""

import os
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

from convprob_spark.api.inputs import NAMING, Given
from convprob_spark.api.model import Model, load, trained_of
from convprob_spark.model.fitted import FittedModel
from convprob_spark.workflows.fit import fit_model
from convprob_spark.workflows.options import OPTIONS, FitOptions


def fit(
    data: Any,
    *,
    click_time: str,
    conversion_time: str | None = None,
    conversion_delay: str | None = None,
    conversions: Any = None,
    key: str | Sequence[str] | None = None,
    conversion_key: str | Sequence[str] | None = None,
    conversion_where: str | None = None,
    conversion_count: str | None = None,
    attribution: str = FitOptions.attribution,
    numeric: str | Sequence[str] = (),
    categorical: str | Sequence[str] = (),
    user: str | Sequence[str] | None = None,
    weight: str | None = None,
    value: str | None = None,
    where: str | None = None,
    window: str | timedelta = FitOptions.window,
    half_life: str | timedelta | None = None,
    as_of: str | float | date | None = None,
    estimator: str = FitOptions.estimator,
    delay_model: str = FitOptions.delay_model,
    delay_sample: str = FitOptions.delay_sample,
    l2: float = FitOptions.l2,
    delay_l2: float = FitOptions.delay_l2,
    min_count: int = FitOptions.min_count,
    select: int | None = None,
    max_bad_share: float = FitOptions.max_bad_share,
    warm_start: Model | str | os.PathLike[str] | None = None,
    delay_prior: Model | str | os.PathLike[str] | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    delay_unit: str | None = None,
    timezone: str | None = None,
    format: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    conversion_timezone: str | None = None,
    conversion_time_format: str | None = None,
    conversion_time_unit: str | None = None,
    conversion_format: str | None = None,
    conversion_sep: str | None = None,
    conversion_encoding: str | None = None,
    conversion_columns: Sequence[str] | None = None,
    conversion_decimal: str | None = None,
    engine: str = "auto",
) -> Model:
    """Fit the probability that a click converts within the window, allowing for late conversions.

    Anything doubtful about the data or the fit is raised as a ``UserWarning``.

    Parameters
    ----------
    data : pandas or Polars frame, Arrow table, or path
        A row for each click, converted or not.
    click_time : str
        The column of click times.
    conversion_time, conversion_delay : str
        The column of conversion times, or else of delays from the click. It is empty or -1 where there is none.
    conversions, key
        A second table that holds that column, and the column or columns that join it to the clicks.
    conversion_where : str
        A Spark SQL condition on the rows that hold conversions, such as an event's name or a deal's stage.
    conversion_count : str
        For a table of cohorts, the column that counts a row's conversions. ``key`` names the cohort.
    attribution : str
        Which of the clicks that share a key get its conversion: ``every``, ``last-click`` or ``first-click``.
    numeric, categorical : list of str
        The covariates. Pass categories unencoded.
    user : str
        The column that names the user. Their earlier clicks and sales, as of each click, become three covariates.
    weight : str
        The column that says how many clicks a row stands for.
    value : str
        The column that says what a conversion is worth. Scores and nowcasts then have an expected value.
    where : str
        A Spark SQL condition on the clicks.
    window : str or timedelta
        How long after its click a conversion counts.
    as_of : str, number or datetime
        Later clicks and conversions are unknown to the fit. By default it is the latest click.
    warm_start : Model or path
        An earlier model to start from. It saves time, and does not change the answer.
    delay_prior : Model or path
        An earlier model. A log that is younger than its window takes the later delays from it.
    engine : str
        For paths: ``local``, ``spark``, or ``auto``, which takes Spark only where it is needed.

    The other arguments are the flags of the same names: see ``convprob fit --help``.

    Examples
    --------
    >>> model = fit(clicks, click_time="clicked_at", conversion_time="bought_at", categorical=["campaign"])
    >>> model.nowcast(clicks, by="campaign")
    """
    arguments = dict(locals())
    with NAMING.errors():
        options = FitOptions().updated(**{name: arguments[name] for name in OPTIONS if name in arguments})
        options.check(conversions is not None)
        start, prior = _fitted(warm_start), _fitted(delay_prior)
        given = Given.of(arguments)
        trained = given.run(lambda backend, inputs: fit_model(backend, inputs, options, None, start, prior), options)
    NAMING.warn(trained.fitted.metadata.warnings)
    return Model(trained)


def _fitted(model: Model | str | os.PathLike[str] | None) -> FittedModel | None:
    return None if model is None else trained_of(model if isinstance(model, Model) else load(model)).fitted
