"""Which column of one table of spend means what. Each table may have a layout of its own."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pyarrow as pa

from convprob_spark.backends.table import Table
from convprob_spark.errors import InputError, listing
from convprob_spark.events.columns.amounts import COST, AmountColumn
from convprob_spark.events.columns.fields import ROW, find, has, user_columns
from convprob_spark.events.columns.names import folded, words
from convprob_spark.events.faults import line_inputs
from convprob_spark.events.keys.columns import split_names
from convprob_spark.events.spec import LogSpec, TimeSpec
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.date_detection import detect_forms
from convprob_spark.nowcast.grouping import PERIODS, Grouping
from convprob_spark.nowcast.options import NowcastOptions

TABLE, START, END, DOWNLOADED = "the spend table", "start", "end", "downloaded"
_COSTS = ("cost", "spend")
_OTHER_COSTS = re.compile(r"(metrics\.)?(amountspent|totalspent|totalcost|cost|spend)(micros)? ?(\([a-z]{3}\))?")
_STARTS = ("date", *PERIODS)
_OTHER_STARTS = ("reporting starts", "date_start", "segments.date", "by day", "stat_time_day", "time period")
_ENDS = ("reporting ends", "date_stop", "date_end", "period_end")
_DOWNLOADED = re.compile("extracted|synced|loaded|ingested|fetched|emitted|snapshot|download")
_CURRENCY_IN_HEADING = re.compile(r"\(([A-Z]{3})\)")


@dataclass(frozen=True)
class Layout:
    cost: AmountColumn
    keys: dict[str, str]
    """The column for each of the grouping's aliases."""
    times: dict[str, TimeColumn]
    """Under ``START``, ``END`` and ``DOWNLOADED``, those that the table has."""
    others: dict[str, str]
    """By alias, the grouping's columns and every other that is not nested."""

    @classmethod
    def of(cls, table: Table, options: NowcastOptions, grouping: Grouping, spec: LogSpec) -> "Layout":
        schema, is_one = table.schema, len(options.spend or ()) == 1
        names = [name for name in user_columns(schema) if name != ROW]
        usual = [*_COSTS, *(name for name in names if _OTHER_COSTS.fullmatch(words(name)))]
        cost = AmountColumn.of(schema, _choose(schema, options.cost, usual, is_one) or _COSTS[0], "--cost", TABLE)
        keys = _find_keys(schema, _listed(options.spend_key), grouping)

        usual = [
            name
            for name in (*_STARTS, spec.click_time, *_OTHER_STARTS)
            if folded(name) not in map(folded, keys.values())
        ]
        chosen = {START: _choose(schema, options.spend_date, usual, is_one)}
        if chosen[START] is None and grouping.period is not None:
            raise InputError(
                f"--by has {grouping.period}, and --spend has no column of dates that is called date, day, week or "
                "month. Name it with --spend-date, or leave the period out of --by."
            )
        chosen[END] = chosen[START] and _choose(schema, None, _ENDS, is_one)
        fields = {role: find(schema, name, "--spend-date", TABLE) for role, name in chosen.items() if name}
        taken = {cost.field.name, *(field.name for field in fields.values())}
        stamps = (
            field
            for field in schema
            if _DOWNLOADED.search(words(field.name)) and field.name not in {*taken, *keys.values()}
        )
        if (stamp := next((field for field in stamps if _may_be_time(field)), None)) is not None:
            fields[DOWNLOADED] = stamp

        times = {}
        for role, field in fields.items():
            own = TimeSpec(options.spend_time_format if role != DOWNLOADED else None, timezone=spec.times.timezone)
            own = spec.times if folded(field.name) == folded(spec.click_time) and own.format is None else own
            times[role] = TimeColumn(field, own, "--spend-date", detect_forms([(table, field)], own)[0])
        rest = [
            name
            for name in names
            if name not in {*taken, *keys.values()} and not pa.types.is_nested(schema.field(name).type)
        ]
        return cls(cost, keys, times, keys | {f"column{j}": name for j, name in enumerate(rest)})

    def inputs(self, schema: pa.Schema) -> dict[str, str | tuple[str, ...]]:
        times = {role: column.field.name for role, column in self.times.items()}
        return {**self.others, COST: self.cost.field.name, **times, **line_inputs(schema)}

    @property
    def currency(self) -> str | None:
        """The currency that the cost's heading names, as in "Amount spent (USD)"."""
        named = _CURRENCY_IN_HEADING.search(self.cost.field.name)
        return None if named is None else named[1]

    @property
    def step(self) -> str | None:
        """The period that each row stands for, if the heading of the dates says."""
        name = folded(self.times[START].field.name) if START in self.times else None
        return name if name in PERIODS[1:] else None


def _may_be_time(field: pa.Field) -> bool:
    """A count such as "App downloads" is not the time of a download."""
    is_named = re.search("(at|on|time|date|synced|stamp)$", words(field.name))
    return (
        pa.types.is_timestamp(field.type)
        or field.type == pa.date32()
        or bool(is_named and not pa.types.is_nested(field.type))
    )


def _listed(given: str | Sequence[str] | None) -> Sequence[str]:
    return [given] if isinstance(given, str) else given or ()


def _choose(schema: pa.Schema, given: str | Sequence[str] | None, usual: Iterable[str], is_one: bool) -> str | None:
    """Return the last given name that the table has. One of several tables may have a usual name instead."""
    names = _listed(given)[::-1]
    candidates = [*names, *([] if names and is_one else usual)]
    return next((name for name in candidates if has(schema, name)), next(iter(names), None) if is_one else None)


def _find_keys(schema: pa.Schema, given: Sequence[str], grouping: Grouping) -> dict[str, str]:
    """Each column of ``--by`` has its name in ``--spend-key``, or else its own, or else that with "name" after it."""
    wanted, lines = grouping.carried, [[text] if has(schema, text) else split_names(text) for text in given]
    if len(wanted) == 1:  # Then a list has one name for each table.
        lines = [[name] for line in lines for name in line]
    if wanted and (odd := [line for line in lines if len(line) != len(wanted)]):
        raise InputError(
            f"--spend-key names {listing(odd[0])}, and --by has {listing(list(wanted.values()))} beside its periods. "
            "Name as many columns in each, in the same order."
        )
    keys = {}
    for place, (alias, name) in enumerate(wanted.items()):
        candidates = [*(line[place] for line in lines), name, f"{name} name"]
        try:
            keys[alias] = find(
                schema, next((each for each in candidates if has(schema, each)), candidates[0]), "--by", TABLE
            ).name
        except InputError as error:
            raise InputError(f"{error} If it has another name there, pass --spend-key.") from error
    return keys
