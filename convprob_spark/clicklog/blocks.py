"""A DataFrame of clicks as raw blocks on the cluster."""

from functools import partial

from pyspark.sql import DataFrame

from convprob_spark.clicklog.conversions import conversion_field, conversion_flag, key_warnings
from convprob_spark.clicklog.dates import form_of, with_forms
from convprob_spark.clicklog.decimals import rounding_warnings
from convprob_spark.clicklog.events import name_columns, snapshot
from convprob_spark.clicklog.names import find
from convprob_spark.clicklog.parquet import plan_scan
from convprob_spark.clicklog.spec import LogSpec
from convprob_spark.design.columns import Columns
from convprob_spark.design.faults import Fault
from convprob_spark.design.raw import RawBlock, read_blocks
from convprob_spark.durations import DAY
from convprob_spark.engine import Blocks
from convprob_spark.engine.block_cache import BlockCache
from convprob_spark.engine.rdd import RddBlocks
from convprob_spark.engine.spark import blocks_of
from convprob_spark.errors import quote
from convprob_spark.fitting.snapshot import Log
from convprob_spark.sessions import is_connect


def open_log(
    frame: DataFrame,
    conversions: DataFrame | None,
    spec: LogSpec,
    as_of: int | None,
    identify: bool = False,
    scratch: str | None = None,
) -> Log:
    """The log is read on the first sum over its blocks. ``identify`` gives each row a hash of its own."""
    columns = name_columns(frame, spec)
    frame, conversions = with_forms(frame, conversions, spec)
    plain = conversions is None and not identify and not is_connect(frame.sparkSession)
    blocks: Blocks[RawBlock] | None = _direct_blocks(frame, spec, columns, as_of) if plain else None
    cache = BlockCache(scratch)
    if blocks is None:
        events = snapshot(frame, conversions, spec, columns, identify)
        blocks = blocks_of(events, partial(read_blocks, columns=columns, as_of=as_of), cache)

    sources = dict.fromkeys((Fault.CLICK, Fault.NO_CLICK), spec.click_time)
    sources |= dict.fromkeys((Fault.CONVERSION, Fault.EARLY, Fault.UNIT), spec.conversion)
    if spec.weight is not None:
        sources[Fault.WEIGHT] = spec.weight
    warnings = _warnings(frame, conversions, spec)
    return Log(
        blocks, columns, as_of, sources, lambda: (*warnings, *cache.warnings()), unit_guessed=spec.times.unit is None
    )


def _warnings(frame: DataFrame, conversions: DataFrame | None, spec: LogSpec) -> tuple[str, ...]:
    click, sale = find(frame, spec.click_time, "--click-time"), conversion_field(frame, conversions, spec)
    warnings = rounding_warnings([click, sale, *([find(frame, spec.key, "--key")] if spec.key else [])])
    if not spec.is_delay and form_of(sale).grain == DAY != form_of(click).grain:
        warnings += (
            f"Column {quote(sale.name)} has dates alone, so each conversion counts from the start of its day, or from "
            "its click. Delays are up to a day too short. Export the time of day too.",
        )
    return warnings if conversions is None else warnings + key_warnings(frame, conversions, spec)


def _direct_blocks(frame: DataFrame, spec: LogSpec, columns: Columns, as_of: int | None) -> RddBlocks[RawBlock] | None:
    fields = {
        "click": find(frame, spec.click_time, "--click-time"),
        "conversion": find(frame, spec.conversion, conversion_flag(spec)),
    }
    for alias, name in columns.aliases().items():
        fields[alias] = find(frame, name, "--numeric" if name in columns.numeric else "--categorical")
    if spec.weight is not None:
        fields["weight"] = find(frame, spec.weight, "--weight")
    planned = plan_scan(frame, spec, columns, fields)
    if planned is None:
        return None
    scan, tasks = planned
    context = frame.sparkSession.sparkContext
    return RddBlocks.from_tasks(context, tasks, lambda task: read_blocks(scan.events(task), columns, as_of))
