"""``convprob_spark.fit``."""

import os
from typing import TYPE_CHECKING, Any

from convprob_spark.api.inputs import NAMING, Given
from convprob_spark.api.model import Model, load, trained_of
from convprob_spark.model.fitted import FittedModel
from convprob_spark.options.signatures import with_options
from convprob_spark.options.table import FIT_NAMES, FIT_OPTIONS, READING_NAMES
from convprob_spark.workflows.fit import fit_model
from convprob_spark.workflows.options import FitOptions

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from convprob_spark.options.stubs import FitArguments


@with_options(NAMING, [*FIT_NAMES, *READING_NAMES, "engine"])
def fit(
    data: Any,
    *,
    click_time: str,
    conversions: Any = None,
    warm_start: Model | str | os.PathLike[str] | None = None,
    delay_prior: Model | str | os.PathLike[str] | None = None,
    **options: "Unpack[FitArguments]",
) -> Model:
    """Fit the probability that a click converts within the window, allowing for late conversions.

    A problem with the data or the fit that does not stop it is raised as a ``UserWarning``.

    Parameters
    ----------
    data : pandas or Polars frame, Arrow table, or path
        A row for each click, converted or not. ``conversions`` may be any of these too.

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
        settings.check(conversions is not None)
        start, prior = _fitted(warm_start), _fitted(delay_prior)
        given = Given.of(arguments)
        trained = given.run(lambda backend, inputs: fit_model(backend, inputs, settings, None, start, prior), settings)
    NAMING.warn(trained.fitted.metadata.warnings)
    return Model(trained)


def _fitted(model: Model | str | os.PathLike[str] | None) -> FittedModel | None:
    return None if model is None else trained_of(model if isinstance(model, Model) else load(model)).fitted
