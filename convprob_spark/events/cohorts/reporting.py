"""What the fit and the nowcast must know about how a table of cohorts reports its conversions."""

from dataclasses import dataclass

from convprob_spark.errors import InputError

CLICKS, COST, COUNTS = "clicks", "cost", "counts"
REPORTED_CLICKS, LAST_SEEN = "reported_clicks", "last_seen"
"""Columns of the events: see ``events.blocks.raw``."""
ONE_DOWNLOAD = (
    "One download cannot show how conversions arrive. Keep it, and add the next days' downloads. Or add the platform's "
    "lag report in --conversions, with --conversion-delay in place of --snapshot-time. Or pass a model that knows the "
    "delays in --delay-prior."
)


@dataclass(frozen=True)
class Exposure:
    """What a cohort's weight stands for. A model keeps it, so that new data is weighted in the same way.

    The fit takes each unit of weight to convert at most once. Where that is not so of a click, or there are no clicks,
    the weight is scaled up until conversions are rare. The fit is then a Poisson regression.
    """

    measure: str = CLICKS
    """``CLICKS``, ``COST``, or ``COUNTS`` for the recent conversions of the cohort's series."""
    scale: float = 1.0

    @property
    def is_clicks(self) -> bool:
        """Whether the model's probabilities are those of a click."""
        return self == Exposure()

    def check_is_clicks(self) -> None:
        if not self.is_clicks:
            cause = "without clicks" if self.measure != CLICKS else "in which a click often converts more than once"
            raise InputError(
                f"The model was fitted to reports {cause}, so it has no probability for a click. Use it for a nowcast. "
                "For probabilities, fit clicks that convert at most once, and give their number in --weight."
            )


@dataclass(frozen=True)
class Reporting:
    """Dates are in days since 1970. The default describes a log with a row for each click."""

    known: tuple[int, ...] = ()
    """The dates up to which the totals are known. Between them the arrivals are estimates. Empty for every date."""
    has_arrival_dates: bool = True
    """False if the lags have gaps, so that no date's arrivals are known."""
    is_restated: bool = False
    period: float = 1.0
    """The mean days that a cohort spans."""
    exposure: Exposure = Exposure()
    withdrawn: tuple[tuple[float, float], ...] = ()
    """By age in days: the share of a cohort's conversions, and of their value, that is withdrawn later."""
    withdrawal_size: float = 1.0
    """The mean number of conversions that are withdrawn together."""
    latest_spread: float = 0.0
    """The relative error in the latest cohort's final count, if the table cannot show how mature that cohort is."""
