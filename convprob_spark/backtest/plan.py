"""The options of a backtest, for the command and for Python, checked before any data is read."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from convprob_spark.durations import MICROS, parse_duration
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.options.table import BacktestFields

if TYPE_CHECKING:
    from convprob_spark.events.spec import LogSpec
    from convprob_spark.workflows.options import FitOptions

ESTIMATORS, NOWCAST, FORWARD = "estimators", "nowcast", "forward"
BASELINE = "baseline"
"""The name of the user's own setting, among its rivals."""
_DAY_END_STEPS = 8
_KIND_OF_OPTION = {"by": NOWCAST, "arrivals": NOWCAST, "compare": FORWARD, "ahead": FORWARD}
_KIND_OF_OPTION |= {"splits": ESTIMATORS, "train_share": ESTIMATORS}


def choose_kind(nowcast: bool, forward: bool, given: Collection[str]) -> str:
    """Return the kind of backtest. ``given`` names the options that the user gave for this run.

    Only those are refused if they belong to another kind. A config file serves many runs, so its others are ignored.
    """
    if nowcast and forward:
        nowcast, forward = NOWCAST in given, FORWARD in given
        if nowcast == forward:
            raise InputError("--nowcast and --forward are different backtests. Give one of the two.")
    kind = NOWCAST if nowcast else FORWARD if forward else ESTIMATORS
    for name, needed in _KIND_OF_OPTION.items():
        flag = f"--{name.replace('_', '-')}"
        if name in given and needed != kind:
            raise InputError(
                f"{flag} does not apply to --{kind}, which fits all the clicks made by each moment. Leave one out."
                if needed == ESTIMATORS
                else f"{flag} belongs to a {needed} backtest. Add --{needed}, or leave out {flag}."
            )
    return kind


@dataclass(frozen=True)
class Plan(BacktestFields):
    options: "FitOptions"
    kind: str = ESTIMATORS
    by: Sequence[str] = ()
    arrivals: bool = False
    rivals: Mapping[str, "FitOptions"] = field(default_factory=dict)
    """The settings of ``--compare``, by name."""
    lag_allowance: int = 0
    """The whole log's, under ``--known-time``. A label is final only once that has passed too."""

    @classmethod
    def of(cls, options: "FitOptions", kind: str, steps: int | None = None, **values: Any) -> "Plan":
        """Drop the values that belong to another kind. If ``steps`` is None, take the kind's default."""
        steps = steps if steps is not None else cls.steps if kind == ESTIMATORS else _DAY_END_STEPS
        return cls(
            options, kind, steps=steps, **{n: v for n, v in values.items() if _KIND_OF_OPTION.get(n, kind) == kind}
        )

    def __post_init__(self) -> None:
        for flag, count in (("--steps", self.steps), ("--splits", self.splits)):
            if not 1 <= count <= 1000:
                raise InputError(f"{flag} is {count}. Give a number from 1 to 1,000.")
        if not 0 < self.train_share < 1:
            raise InputError(f"--train-share is {self.train_share}. Give a share between 0 and 1, like 0.1.")
        if self.kind == NOWCAST and self.options.estimator == "naive":
            raise InputError(
                "A naive model knows nothing of delays, so it has no nowcast to grade. "
                "Use --estimator bias-adjusted or dfm, or leave out --nowcast."
            )
        parse_duration(self.ahead, "--ahead")
        (_, baseline), *rivals = self.settings.items()
        for name, rival in rivals:
            if _without_covariates(rival) != _without_covariates(baseline):
                raise InputError(
                    f"--compare {quote(name)} changes which clicks are graded, or what counts as their conversions, so "
                    "the log-losses could not be compared. Give that as a flag, in a backtest of its own."
                )
            if (rival.settings(), rival.log_spec()) == (baseline.settings(), baseline.log_spec()):
                raise InputError(
                    f"--compare {quote(name)} would predict just as the baseline does. Give another value."
                )
        if len(users := sorted({options.user for options in self.settings.values() if options.user})) > 1:
            raise InputError(f"One backtest derives one history, and --user is given as {listing(users)}. Name one.")

    @property
    def settings(self) -> dict[str, "FitOptions"]:
        """The options of each fit, with the baseline first."""
        settings = {BASELINE: self.options, **self.rivals}
        return {name: _without_value(each) if self.kind == FORWARD else each for name, each in settings.items()}

    @property
    def window_micros(self) -> int:
        return round(self.options.settings(self.lag_allowance).window * MICROS)

    @property
    def ahead_micros(self) -> int:
        return round(parse_duration(self.ahead, "--ahead") * MICROS)


def _without_value(options: "FitOptions") -> "FitOptions":
    """Probabilities are graded without fitting a value. In a table of orders it stays, since it shows the refunds."""
    has_orders = options.key is not None and options.conversion_count is None
    return options if has_orders else replace(options, value=None, refund_time=None, refund_value=None)


def _without_covariates(options: "FitOptions") -> "LogSpec":
    """The options that decide the clicks and their labels, including the window and the as-of."""
    return replace(options.log_spec(), numeric=(), categorical=(), features=None, user=None)
