"""``convprob_spark.Model`` and ``load``."""

import os
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import pyarrow as pa

from convprob_spark.api.inputs import NAMING, Given
from convprob_spark.backends.choice import launch_for_files, run_on_backend
from convprob_spark.backends.interface import Backend
from convprob_spark.events.columns.fields import ROW
from convprob_spark.events.columns.frames import library_of
from convprob_spark.io.sources import Inputs
from convprob_spark.nowcast.grouping import CLICK_DAY, group_names
from convprob_spark.nowcast.options import NOWCAST_OPTIONS, NowcastOptions
from convprob_spark.report.model.summary import ModelSummary
from convprob_spark.workflows.models import TrainedModel, load_model, save_model
from convprob_spark.workflows.nowcast import nowcast, set_aside_warnings
from convprob_spark.workflows.options import OPTIONS, checked, to_switch
from convprob_spark.workflows.score import competing_clicks, gap_warnings, score


class Model:
    """Made by ``fit`` or ``load``. It gives back the kind of frame that it is given, and pandas for a path.

    Times are read as they were in the fit, unless an argument says otherwise. The arguments are the flags of
    ``convprob score`` and ``convprob nowcast``.
    """

    def __init__(self, _trained: TrainedModel) -> None:
        self._trained = _trained

    @property
    def summary(self) -> ModelSummary:
        return ModelSummary(self._trained.fitted)

    def score(
        self,
        data: Any,
        *,
        as_of: str | float | date | None = None,
        labels: bool = False,
        conversions: Any = None,
        key: str | Sequence[str] | None = None,
        conversion_key: str | Sequence[str] | None = None,
        conversion_where: str | None = None,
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
    ) -> Any:
        """Every row and column, with ``p_conversion``, ``p_se``, ``p_lower`` and ``p_upper``.

        ``p_pending`` is added too if the data has the click times, and the conversions are in it or are given.
        A model with a value adds ``expected_value``. ``labels=True`` adds ``p_label``, on which to train another
        learner: 1 for a click that has converted, and otherwise its ``p_pending``.
        """
        arguments = dict(locals())

        def work(backend: Backend, inputs: Inputs) -> tuple[pa.Table, list[str]]:
            found = score(model, inputs, labels=labels)
            if is_frame:
                rows = found.table.select({name: name for name in (ROW, *found.columns)}).collect()
                rows = rows.sort_by(ROW).select(found.columns)
            else:
                rows = found.table.collect()
            counts = {name: rows.num_rows - rows[name].null_count for name in found.columns}
            return rows, [*found.warnings, *gap_warnings(rows.num_rows, counts)]

        with NAMING.errors():
            checked("labels", labels, to_switch)
            model, is_frame = self._reading_as(arguments), library_of(data) is not None
            given = Given.of(arguments)
            rows, warnings = given.run(work, replace(model.options, where=competing_clicks(model)))
        NAMING.warn(warnings)
        return given.extended(rows) if is_frame else given.as_frame(rows)

    def nowcast(
        self,
        data: Any,
        by: str | Sequence[str] = CLICK_DAY,
        *,
        as_of: str | float | date | None = None,
        where: str | None = None,
        horizon: str | timedelta | None = None,
        cost: str | None = None,
        spend: Any = None,
        spend_date: str | None = None,
        target_cpa: float | None = None,
        target_roas: float | None = None,
        conversions: Any = None,
        key: str | Sequence[str] | None = None,
        conversion_key: str | Sequence[str] | None = None,
        conversion_where: str | None = None,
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
    ) -> Any:
        """A row for each group of clicks: its conversions so far, and its final count and rate with 95% bounds.

        ``by`` names columns, or ``day``, ``week`` or ``month`` for the click's. A model with a value adds the revenue.
        ``cost`` names a column of the data, or of the frame or path ``spend``, and adds the CPA and the ROAS.
        """
        arguments = dict(locals())

        def work(backend: Backend, inputs: Inputs) -> tuple[pa.Table, list[str]]:
            with nowcast(model, inputs, names, where, replace(asked, spend=given.open_spend(backend, spend))) as found:
                rows = found.table.collect()
            return rows, [*found.warnings, *set_aside_warnings(sum(rows["set_aside"].to_pylist()))]

        with NAMING.errors():
            model, names = self._reading_as(arguments), group_names(by)
            given = Given.of(arguments)
            asked = NowcastOptions.of(None, **{name: arguments[name] for name in NOWCAST_OPTIONS})
            options = replace(model.options, where=None).updated(where=where)
            rows, warnings = given.run(work, options, [*names, *filter(None, [asked.cost])])
        NAMING.warn(warnings)
        return given.as_frame(rows)

    def _reading_as(self, arguments: dict[str, Any]) -> TrainedModel:
        """``where`` is left out, since it chooses the rows of one call and says nothing of the model."""
        return self._trained.with_options(**{name: arguments.get(name) for name in OPTIONS if name != "where"})

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the model as a folder that the commands, ``ConversionModel.load`` and ``Scorer.load`` also open."""
        path = os.fspath(path)
        with NAMING.errors():
            run_on_backend(
                lambda backend: save_model(backend, self._trained, path, overwrite), launch_for_files([path]), [path]
            )

    def __repr__(self) -> str:
        return repr(self.summary)


def load(path: str | os.PathLike[str]) -> Model:
    """Any saved model, whether ``Model.save``, ``convprob fit`` or a ``ConversionModel`` saved it."""
    path = os.fspath(path)
    with NAMING.errors():
        return Model(run_on_backend(lambda backend: load_model(backend, path), launch_for_files([path]), [path]))


def trained_of(model: Model) -> TrainedModel:
    """A function and not a property, since the model's members are public."""
    return model._trained
