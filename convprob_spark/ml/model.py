"""ConversionModel."""

import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from pyspark.ml import Model
from pyspark.ml.util import MLReadable, MLWritable
from pyspark.sql import DataFrame

from convprob_spark.errors import InputError
from convprob_spark.ml.inputs import stage_backend, stage_inputs, stage_source
from convprob_spark.ml.params import NAMING, ConversionParams, param_of
from convprob_spark.ml.persistence import StageReader, StageWriter
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.saved.format import decode, encode
from convprob_spark.nowcast.grouping import CLICK_DAY, group_names
from convprob_spark.nowcast.options import NowcastOptions, spend_tables
from convprob_spark.options.naming import Naming
from convprob_spark.options.signatures import with_options
from convprob_spark.options.table import ALL_OPTIONS, NOWCAST_OPTIONS
from convprob_spark.report.budget.output import report_target, with_report
from convprob_spark.report.model.summary import ModelSummary
from convprob_spark.workflows.models import TrainedModel
from convprob_spark.workflows.nowcast import nowcast
from convprob_spark.workflows.score import score

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from convprob_spark.options.stubs import StageNowcastArguments

_NOWCAST_NAMING = Naming({**NAMING.names, "overwrite": "overwrite=True"})


class ConversionModel(Model, ConversionParams, MLReadable["ConversionModel"], MLWritable):
    """A fitted pyspark.ml Model, made by ``ConversionEstimator.fit`` or ``ConversionModel.load``.

    ``transform`` keeps every row and column. It adds ``p_conversion``, ``p_se``, ``p_lower`` and ``p_upper``,
    and ``p_pending`` where the click time and conversion columns are there, or where ``conversions`` is set.
    A model with ``valueCol`` adds ``expected_value``, and ``setLabels(True)`` adds ``p_label``.

    Examples
    --------
    >>> model = ConversionModel.load(f"{folder}/model")
    >>> scores = model.transform(clicks).select("p_conversion", "p_pending")
    """

    labels = param_of(ALL_OPTIONS["labels"])  # It has no default, so a saved stage holds it only if it was set.

    def __init__(self, _fitted: FittedModel | None = None) -> None:
        super().__init__()
        self._held = _fitted
        self._saved_condition: str | None = None
        """The ``conversionWhere`` that the model was loaded with, until the user sets one."""

    def setConversionWhere(self, value: Any) -> "ConversionModel":
        """Set ``conversionWhere``, and return the model. After ``load``, any but a plain condition must be set again.

        Parameters
        ----------
        value : str
            A Spark SQL condition on the rows that hold conversions.

        Examples
        --------
        >>> model = model.setConversionWhere("revenue > 0")
        """
        self._saved_condition = None
        return self._set(conversionWhere=value)

    def getLabels(self) -> bool:
        """Return whether ``transform`` adds ``p_label``.

        Examples
        --------
        >>> model.getLabels()
        False
        """
        return bool(self._value("labels"))

    def setLabels(self, value: bool) -> "ConversionModel":
        """Set ``labels``, and return the model.

        Parameters
        ----------
        value : bool
            Whether ``transform`` adds ``p_label``, a delay-corrected label on which to train any learner.

        Examples
        --------
        >>> labelled = model.setLabels(True).transform(clicks)
        """
        return self._set(labels=value)

    def _after_loading(self) -> None:
        self._saved_condition = self.getConversionWhere()

    def _trained(self) -> TrainedModel:
        is_saved = self.getConversionWhere() == self._saved_condition
        return TrainedModel(fitted_of(self), self._options(), has_saved_condition=is_saved)

    @property
    def summary(self) -> ModelSummary:
        """The fit's results: ``str()`` gives text, ``to_dict()`` the figures, and ``to_html()`` the report.

        Examples
        --------
        >>> model.summary.to_dict()["estimator"]
        'bias-adjusted'
        """
        return ModelSummary(fitted_of(self))

    def _transform(self, dataset: DataFrame) -> DataFrame:
        with stage_backend(dataset.sparkSession) as backend:
            model = self._trained()
            scores = score(model, stage_inputs(backend, dataset, self.getConversions()), labels=self.getLabels())
            NAMING.warn(scores.warnings)
            return backend.lasting_frame(scores.table)

    @with_options(NAMING, [*NOWCAST_OPTIONS, "where", "outages"])
    def nowcast(
        self,
        dataset: DataFrame,
        by: str | Sequence[str] = CLICK_DAY,
        *,
        conversions: DataFrame | str | os.PathLike[str] | None = None,
        spend: DataFrame | str | os.PathLike[str] | Sequence[DataFrame | str | os.PathLike[str]] | None = None,
        report: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        **options: "Unpack[StageNowcastArguments]",
    ) -> DataFrame:
        """Estimate the final conversions, revenue, CPA and ROAS of each group of clicks, with 95% bounds.

        The nowcast is as of the Param ``asOf``, or else the latest click. The fit's ``where`` is not inherited.

        Parameters
        ----------
        dataset : DataFrame
            The clicks, converted or not.
        overwrite : bool
            Replace the page at ``report`` if it exists.

        Returns
        -------
        DataFrame
            A row for each group. It has the revenue if the model has a value, and the CPA and ROAS if there is a cost.

        Examples
        --------
        >>> budget = model.nowcast(clicks, "campaign", cost="cost", targetRoas=3, report=f"{folder}/budget.html")
        """
        with stage_backend(dataset.sparkSession, naming=_NOWCAST_NAMING) as backend:
            outages = self.getOutages() if options.get("outages") is None else options["outages"]
            model, page = (
                self._trained(),
                report_target(backend, report, overwrite, [conversions, *spend_tables(spend), outages]),
            )
            values = {name: options.get(option.param) for name, option in NOWCAST_OPTIONS.items()}
            settings = NowcastOptions.of(**values).with_spend(spend, partial(stage_source, backend))
            inputs, where = stage_inputs(backend, dataset, conversions, outages), options.get("where")
            with nowcast(model, inputs, group_names(by), where, settings) as result, with_report(result, page):
                NAMING.warn(result.warnings)
                return backend.lasting_frame(result.rows)

    def write(self) -> StageWriter:
        """Return the writer that ``save`` uses. The commands and ``convprob_spark.load`` also open its folder.

        Examples
        --------
        >>> model.write().overwrite().save(f"{folder}/model")
        """
        return StageWriter(self, "ConversionModel", encode(fitted_of(self)))

    @classmethod
    def read(cls) -> StageReader["ConversionModel"]:
        """Return the reader that ``load`` uses.

        Examples
        --------
        >>> model = ConversionModel.read().load(f"{folder}/model")
        """
        return StageReader("ConversionModel", lambda parts, path: cls(decode(parts, path)))


def fitted_of(model: ConversionModel) -> FittedModel:
    """Return the stage's fitted model. This is a function because a property would be public."""
    if model._held is None:
        raise InputError("This model is empty. Get one from ConversionEstimator.fit or ConversionModel.load.")
    return model._held
