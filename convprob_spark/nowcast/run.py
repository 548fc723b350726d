"""The passes of a nowcast.

Each partition adds up its own clicks by group, and a shuffle brings the sums of each series together. That is done
twice: to add up the past misses, and then to conclude. So no group is collected, however many there are.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from scipy import sparse

from convprob_spark.additive import Additive
from convprob_spark.backends.table import Table
from convprob_spark.durations import MICROS
from convprob_spark.events.blocks.input_stats import Span
from convprob_spark.events.blocks.raw import block_rows, rebatch
from convprob_spark.events.columns.hashing import HASH
from convprob_spark.events.columns.types import INSTANT
from convprob_spark.events.columns.values import numbers
from convprob_spark.model.fitted import FittedModel
from convprob_spark.nowcast.forecast import Forecast, Groups
from convprob_spark.nowcast.group_sums import PERIOD, SUMS_FIELDS, GroupSums
from convprob_spark.nowcast.grouping import Grouping, number_groups
from convprob_spark.nowcast.misses import Calibration, Misses, Rewinds, calibrate
from convprob_spark.nowcast.money import Targets, money_figures
from convprob_spark.nowcast.money_checks import MoneyCounts
from convprob_spark.nowcast.money_sums import Money, cost_sums
from convprob_spark.nowcast.options import NowcastOptions
from convprob_spark.nowcast.spend import Spend, SpendReader
from convprob_spark.nowcast.sums import SumsSpec, batch_sums
from convprob_spark.workflows.models import TrainedModel

AS_OF = "as_of"
_HELD_ENTRIES = 4_000_000
"""A partition sends its sums on when it holds this many."""


@dataclass(frozen=True)
class Nowcast:
    table: Table
    warnings: list[str]
    grouping: Grouping
    source: "Nowcaster"

    @property
    def as_of(self) -> int:
        return self.source.as_of

    def regrouped(self, period: str | None) -> "Nowcast":
        """The nowcast of the same series, divided by another period or by none. This costs its own passes."""
        return self.source.by(self.grouping.with_period(period))


@dataclass(frozen=True)
class Nowcaster:
    model: TrainedModel
    events: Table
    """With the columns that the groupings carry."""
    as_of: int
    span: Span
    asked: NowcastOptions
    spend: Spend | None

    def by(self, grouping: Grouping, with_cost: bool = True) -> Nowcast:
        fitted, options = self.model.fitted, self.model.options
        asked = self.asked if with_cost else NowcastOptions(self.asked.horizon)
        window, with_money = fitted.metadata.window * MICROS, fitted.value is not None or asked.has_cost
        spec = SumsSpec(False, with_money, asked.horizon_seconds, options.conversion_count is None)
        # The covariances are large, and only the last step needs them.
        slim = replace(fitted, covariance=None, delay_covariance=None, cross_covariance=None, wide_covariance=None)
        first = _Pass(
            slim, self.as_of, grouping, Rewinds.of((self.as_of - self.span.first) / window), spec, spec.width(slim)
        )
        spec = replace(spec, with_gradient=fitted.delay_covariance is not None)
        second = replace(first, spec=spec, width=spec.width(fitted))
        spend = self.spend if with_cost else None
        reader, warnings = (None, []) if spend is None else spend.reader(grouping, self.span, self.as_of)

        def series(each: _Pass) -> Table:
            sums = self.events.map(each.of_events, each.schema)
            if spend is not None and reader is not None:
                sums = sums.union(spend.rows.map(partial(each.of_spend, reader), each.schema))
            return sums.shuffle(HASH)

        calibration = Calibration()
        is_open = self.as_of - self.span.last < window and has_bounds(fitted)
        if is_open or with_money:
            review = series(first).sum(partial(first.review, is_open))
            assert review is not None
            if review.misses is not None:
                calibration, doubts = _calibration(fitted, review.misses, first.rewinds)
                warnings += doubts
            if review.money is not None:
                warnings += review.money.warnings(options, asked)

        columns = asked.columns(fitted.value is not None)
        counts = (
            ("set_aside",) if options.weight or options.conversion_count else ("clicks", "conversions", "set_aside")
        )
        figures = [pa.field(name, pa.int64() if name in counts else pa.float64()) for name in columns]
        schema = pa.schema([*grouping.fields, *figures, pa.field(AS_OF, INSTANT)])
        concluding = partial(
            replace(second, model=replace(fitted, wide_covariance=None)).conclusions, calibration, asked.targets, schema
        )
        rows = series(second).map(concluding, schema).sort(list(grouping.keys))
        named = {key.name: alias for alias, key in grouping.keys.items()} | {name: name for name in (*columns, AS_OF)}
        return Nowcast(rows.select(named), warnings, grouping, self)


def has_bounds(model: FittedModel) -> bool:
    return model.covariance is None or model.delay_covariance is not None


def _calibration(model: FittedModel, misses: Misses, rewinds: Rewinds) -> tuple[Calibration, list[str]]:
    """A model of format 2 keeps its pending counts, and its bounds too unless there are misses to widen them by."""
    is_current = model.first_format > 2
    calibration = calibrate(misses, rewinds, with_credibility=is_current)
    if not calibration.is_vague:
        return calibration, []
    warning = (
        "These clicks have too little past to show how far the nowcast misses, so the bounds "
        f"{'are wide' if is_current else 'may be too narrow'}. Pass older clicks too, or group by day."
    )
    return calibration if is_current else Calibration(), [warning]


@dataclass(frozen=True)
class _Review(Additive):
    """What the first pass finds."""

    misses: Misses | None
    money: MoneyCounts | None


@dataclass(frozen=True)
class _Pass:
    """The functions that the workers call."""

    model: FittedModel
    as_of: int
    grouping: Grouping
    rewinds: Rewinds
    spec: SumsSpec
    width: int

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([*self.grouping.fields, PERIOD, *SUMS_FIELDS])

    def of_events(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        model, as_of, held = self.model, self.as_of, []
        for events in rebatch(batches, block_rows(model.covariates.columns)):
            age = (as_of - numbers(events["click"].fill_null(as_of))) / (model.metadata.window * MICROS)
            keys = [*self.grouping.read(events), pa.array(self.rewinds.period_of(age), PERIOD.type)]
            group, first = number_groups(keys, events.num_rows)
            sums = batch_sums(model, events, as_of, group, len(first), self.spec)
            held.append(GroupSums([key.take(first) for key in keys], sums))
            if sum(part.sums.nnz for part in held) > _HELD_ENTRIES:
                yield from GroupSums.merge(held).to_batches(self.schema, self.grouping.series_keys)
                held = []
        if held:
            yield from GroupSums.merge(held).to_batches(self.schema, self.grouping.series_keys)

    def of_spend(self, reader: SpendReader, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            own, cost = reader.read(batch)
            if len(cost):
                keys = [*own, pa.array(np.full(len(cost), -1), PERIOD.type)]
                group, first = number_groups(keys, len(cost))
                parts = (len(first), self.width - Money.WIDTH), cost_sums(cost, 1.0, group, len(first))
                sums = sparse.hstack([sparse.csr_matrix(part) for part in parts], format="csr")
                found = GroupSums([key.take(first) for key in keys], sums)
                yield from found.to_batches(self.schema, self.grouping.series_keys)

    def _groups(self, batch: pa.RecordBatch) -> tuple[list[pa.Array], Groups]:
        merged = GroupSums.merge([GroupSums.from_batch(batch, self.width)])
        return merged.by_group(self.grouping.series_keys, self.spec.with_money)

    def review(self, with_misses: bool, batch: pa.RecordBatch) -> _Review | None:
        if not batch.num_rows:
            return None
        keys, groups = self._groups(batch)
        misses = Misses.of(groups.triangle, self.rewinds) if with_misses else None
        return _Review(misses, MoneyCounts.of(keys, groups) if self.spec.with_money else None)

    def conclusions(
        self, calibration: Calibration, targets: Targets, schema: pa.Schema, batches: Iterator[pa.RecordBatch]
    ) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            keys, groups = self._groups(batch)
            forecast = Forecast.of(self.model, groups, calibration)
            found = forecast.figures()
            if self.spec.with_money:
                found |= money_figures(self.model.value, groups, forecast, targets)
            fields = list(schema)[len(keys) : -1]
            figures = [pa.array(found[f.name], mask=np.isnan(found[f.name])).cast(f.type) for f in fields]
            moment = pa.repeat(pa.scalar(self.as_of, INSTANT), len(groups.series))
            yield pa.RecordBatch.from_arrays([*keys, *figures, moment], schema=schema)
