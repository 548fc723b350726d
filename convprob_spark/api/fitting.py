"""``convprob_spark.fit``."""

import os
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

from convprob_spark.api.inputs import NAMING, Given, read_options
from convprob_spark.api.model import Model, load, trained_of
from convprob_spark.workflows.fit import fit_model
from convprob_spark.workflows.options import OPTIONS, FitOptions


def fit(
    data: Any,
    *,
    click_time: str,
    conversion_time: str | None = None,
    conversion_delay: str | None = None,
    conversions: Any = None,
    key: str | None = None,
    numeric: str | Sequence[str] = (),
    categorical: str | Sequence[str] = (),
    weight: str | None = None,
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
    time_format: str | None = None,
    time_unit: str | None = None,
    delay_unit: str | None = None,
    timezone: str | None = None,
    format: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    engine: str = "auto",
) -> Model:
    """Fit the probability that a click converts within the window, allowing for late conversions.

    ``data`` and ``conversions`` are each a pandas or Polars frame, an Arrow table or a path. The other arguments are
    the flags of ``convprob fit``. Anything doubtful about the data or the fit is raised as a ``UserWarning``.
    """
    arguments = dict(locals())
    with NAMING.errors():
        options = FitOptions().updated(**{name: arguments[name] for name in OPTIONS if name in arguments})
        options.check(conversions is not None)
        earlier = warm_start if isinstance(warm_start, Model | None) else load(warm_start)
        start = None if earlier is None else trained_of(earlier).fitted
        given = Given(data, conversions, read_options(format, sep, encoding, columns, decimal), engine)
        trained = given.run(lambda backend, inputs: fit_model(backend, inputs, options, warm_start=start), options)
    NAMING.warn(trained.fitted.metadata.warnings)
    return Model(trained)
