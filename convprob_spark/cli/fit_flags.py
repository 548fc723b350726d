"""The flags that say which log to fit, and how. ``fit`` and ``backtest`` both take them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from convprob_spark.cli import options as o
from convprob_spark.cli.options import LogFlags, flag, names
from convprob_spark.settings import EVERY, Settings

if TYPE_CHECKING:
    from convprob_spark.workflows.options import FitOptions


_CLICK_TIME = flag("--click-time", "COL", "The column of click times.")
WarmStart = Annotated[str | None, flag("--warm-start", "MODEL", "Start from an earlier model, in fewer passes.")]
DelayPrior = Annotated[
    str | None,
    flag("--delay-prior", "MODEL", "If the log is younger than its window, take later delays from this model."),
]


@dataclass(frozen=True)
class FitFlags:
    input: o.Input
    click_time: Annotated[str | None, _CLICK_TIME]
    conversion_time: Annotated[
        str | None, flag("--conversion-time", "COL", "The column of conversion times; empty or -1 for none.")
    ] = None
    conversion_delay: Annotated[
        str | None, flag("--conversion-delay", "COL", "Or the column of delays from click to conversion.")
    ] = None
    conversions: Annotated[str | None, flag("--conversions", "PATH", "A second table that holds the conversions.")] = (
        None
    )
    key: Annotated[str | None, flag("--key", "A,B", "The columns that join the two tables.")] = None
    conversion_count: Annotated[
        str | None, flag("--conversion-count", "COL", "For cohorts: how many conversions each row stands for.")
    ] = None
    attribution: Annotated[
        str,
        flag("--attribution", "RULE", "Which of a key's clicks get a conversion: every, last-click or first-click."),
    ] = EVERY
    numeric: Annotated[list[str] | None, flag("--numeric", "A,B", "The numeric covariates.")] = None
    categorical: Annotated[list[str] | None, flag("--categorical", "C,D", "The categorical covariates.")] = None
    user: Annotated[
        str | None, flag("--user", "COL", "The user's id. Their earlier clicks and sales become covariates.")
    ] = None
    weight: Annotated[str | None, flag("--weight", "COL", "How many clicks each row stands for.")] = None
    value: Annotated[str | None, flag("--value", "COL", "What each conversion is worth.")] = None
    where: Annotated[str | None, flag("--where", "SQL", "Use only the clicks that meet this condition.")] = None
    window: Annotated[str, flag("--window", "DURATION", "How long after its click a conversion counts.")] = "30d"
    half_life: Annotated[
        str | None, flag("--half-life", "DURATION", "For a rate that drifts: a click this much older weighs half.")
    ] = None
    as_of: o.AsOf = None
    estimator: Annotated[str, flag("--estimator", "NAME", "bias-adjusted, naive or dfm.")] = Settings.estimator
    delay_model: Annotated[str, flag("--delay-model", "NAME", "auto, exponential, weibull or piecewise.")] = (
        Settings.delay_model
    )
    delay_sample: Annotated[
        str, flag("--delay-sample", "NAME", "converted, or open for the paper's printed approximation.")
    ] = Settings.delay_sample
    l2: Annotated[float, flag("--l2", "X", "The ridge on the probability's coefficients.")] = Settings.l2
    delay_l2: Annotated[float, flag("--delay-l2", "X", "The ridge on the delay's coefficients.")] = Settings.delay_l2
    min_count: Annotated[int, flag("--min-count", "N", "Levels with fewer clicks are pooled.")] = Settings.min_count
    select: Annotated[int | None, flag("--select", "N", "Keep about N terms, chosen by the LASSO.")] = None
    max_bad_share: Annotated[
        float,
        flag("--max-bad-share", "X", "Stop if more than this share of clicks or conversions is unusable."),
    ] = Settings.max_bad_share
    scratch: Annotated[
        str | None, flag("--scratch", "DIR", "A folder for working data, where Spark Connect refuses to cache.")
    ] = None

    @property
    def paths(self) -> list[str]:
        return [self.input] if self.conversions is None else [self.input, self.conversions]

    def options(self, reading: LogFlags) -> "FitOptions":
        """Return the fit's options, checked as far as they can be without the data."""
        from convprob_spark.workflows.options import OPTIONS, FitOptions

        given = {name: value for name, value in vars(self).items() if name in OPTIONS} | reading.model_options()
        options = FitOptions().updated(
            **given | {"numeric": names(self.numeric), "categorical": names(self.categorical)}
        )
        options.check(self.conversions is not None)
        return options


@dataclass(frozen=True)
class OptionalFitFlags(FitFlags):
    """For a command that can take a saved model instead."""

    click_time: Annotated[str | None, _CLICK_TIME] = None
