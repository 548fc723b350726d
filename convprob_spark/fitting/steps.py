"""The paper's steps on a snapshot: where each starts, and what it says when it fails."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.design.block import Block
from convprob_spark.engine.local import LocalBlocks
from convprob_spark.engine.meter import Meter
from convprob_spark.errors import ConvergenceError, InputError
from convprob_spark.fitting.snapshot import Snapshot
from convprob_spark.fitting.warm_start import carry_over, carry_over_delay
from convprob_spark.model.fitted import FittedModel
from convprob_spark.settings import Settings
from convprob_spark.stats import diagnose
from convprob_spark.stats.delay.exponential import Exponential
from convprob_spark.stats.delay.fit import DelayFit, DelayStart, DelayTask, choose_delay, fit_delay, weighted_up
from convprob_spark.stats.delay.knots import choose_knots
from convprob_spark.stats.delay.model import Delay, Family
from convprob_spark.stats.delay.piecewise import Piecewise
from convprob_spark.stats.delay.weibull import Weibull
from convprob_spark.stats.dfm import Joint, fit_dfm
from convprob_spark.stats.inference import Estimate, estimate
from convprob_spark.stats.logistic import Logistic, odds_parts
from convprob_spark.stats.newton import NoMaximum
from convprob_spark.stats.objective import Layout, Likelihood, Ridged, log_likelihood
from convprob_spark.stats.passes import run
from convprob_spark.stats.solve import maximise
from convprob_spark.stats.tally import Periods

_COARSE_TERMS = 600
"""In a wide model, the number of terms whose Hessian is still formed, as a preconditioner."""
_MANY_CLICKS = 1_000_000
"""From here on, a pass is worth more than the fifth digit of a standard error."""


@dataclass
class Steps:
    snapshot: Snapshot
    settings: Settings
    meter: Meter = field(default_factory=Meter)
    previous: FittedModel | None = None
    baseline: bool = True
    """Whether the naive fit is made beside an adjusted one."""
    periods: Periods | None = None
    """For the report's counts, where they are wanted."""

    @cached_property
    def layout(self) -> Layout:
        covariates, settings = self.snapshot.covariates, self.settings
        if covariates.width <= settings.max_exact_terms:
            return Layout(covariates.width)
        if settings.l2 == 0 or (settings.delay_l2 == 0 and settings.estimator != "naive"):
            raise InputError(
                f"A model of {covariates.width:,} coefficients needs its ridge. Set --l2 and --delay-l2 above 0, "
                f"or raise --min-count until there are at most {settings.max_exact_terms:,}."
            )
        return Layout(covariates.width, covariates.pools(min(_COARSE_TERMS, settings.max_exact_terms)))

    def families(self) -> list[Family]:
        settings, floor = self.settings, self.snapshot.floor
        censored = settings.delay_sample == "open"
        horizon = min(settings.window, self.snapshot.oldest_age)
        knots = choose_knots(self.snapshot.census.histogram, floor, horizon)
        families: list[Family] = [
            Exponential(settings.window, floor, censored),
            Weibull(settings.window, floor, censored),
            Piecewise(settings.window, floor, horizon, knots),
        ]
        if settings.delay_model != "auto":
            return [family for family in families if family.name == settings.delay_model]
        return families[: 1 if censored else 2 if settings.estimator == "dfm" else 3]

    def fit_delay(self) -> DelayFit:
        snapshot, layout, l2 = self.snapshot, self.layout, self.settings.delay_l2
        blocks = self.meter.watch(snapshot.delays, "Fitting the delay")
        if l2 == 0:
            diagnose.check_rank(blocks, snapshot.covariates, "converters", "--delay-l2")
        sample, total = snapshot.delay_sample, snapshot.census.delay_weight
        try:
            start = choose_delay(self.families(), sample, total, layout, l2)
            family = start.model.family
            carried = None if self.previous is None else carry_over_delay(self.previous, family, snapshot.covariates)
            if carried is not None and _is_better(carried, family.initial(sample), family, sample):
                start = DelayStart(Delay(family, carried - start.nudge), start.nudge)
            return fit_delay(blocks, start, DelayTask(layout, l2, weighted_up(sample, total)))
        except NoMaximum as failure:
            remedy = "Try another --delay-model, a larger --delay-l2, or a log with more conversions."
            raise diagnose.unconverged(failure, snapshot.covariates, "delay fit", remedy) from failure

    def fit_logistic(self, delay: DelayFit | None) -> tuple[Floats | None, Estimate]:
        """The naive coefficients, and on the same passes the fit adjusted for ``delay``, which None leaves naive."""
        covariates, layout, l2 = self.snapshot.covariates, self.layout, self.settings.l2
        clicks = self.meter.watch(self.snapshot.clicks, "Fitting the probabilities")
        likelihood = self._logistic(delay.model if delay else None)
        if l2 == 0:
            diagnose.check_rank(clicks, covariates, "clicks", "--l2")
            diagnose.check_margins(clicks, likelihood, covariates, l2)
        eager = self.snapshot.census.clicks >= _MANY_CLICKS
        search = estimate(Ridged(likelihood, layout, l2), self._start(likelihood.delay), delay, eager, self.periods)
        wanted, plain = delay is not None and self.baseline, Ridged(self._logistic(None), layout, l2)
        baseline = [maximise(plain, self._start(None), thrifty=eager)] if wanted else []
        try:
            found, *naive = run(clicks, search, *baseline)
        except NoMaximum as failure:
            diagnose.check_margins(clicks, likelihood, covariates, l2)
            remedy = "That is a sign of separation. Leave out a column that gives away the label, or raise --l2."
            raise diagnose.unconverged(failure, covariates, "logistic fit", remedy) from failure
        return naive[0].theta if naive else None if delay else found.beta, found

    def fit_joint(self, delay: DelayFit) -> tuple[Floats | None, Estimate, Delay]:
        """The naive coefficients, and the DFM. It starts at the adjusted fit, or else at the naive one."""
        try:
            naive, start = self.fit_logistic(delay)
        except ConvergenceError:
            naive, start = self.fit_logistic(None)
        family, settings = delay.model.family, self.settings
        assert isinstance(family, Exponential | Weibull)
        joint = Joint(family, self.layout, settings.l2, settings.delay_l2, self.snapshot.decay)
        search = fit_dfm(joint, start.beta, delay.model.theta, self.periods)
        try:
            found, model = run(self.meter.watch(self.snapshot.clicks, "Fitting the joint model"), search)[0]
        except NoMaximum as failure:
            remedy = "A young log cannot tell many slow conversions from few fast ones. Use --estimator bias-adjusted."
            raise diagnose.unconverged(failure, self.snapshot.covariates, "joint fit", remedy, sets=2) from failure
        return naive, found, model

    def _logistic(self, delay: Delay | None) -> Logistic:
        return Logistic(delay, self.snapshot.decay)

    def _start(self, delay: Delay | None) -> Floats:
        """The previous model if it suits this log, else a fit on the sample."""
        previous, census, layout = self.previous, self.snapshot.census, self.layout
        sample = self.snapshot.click_sample
        flat = np.zeros(layout.coarse.width)
        clicks, conversions = census.decayed_clicks, census.decayed_conversions
        flat[0] = np.log(conversions / max(clicks - conversions, 1e-9 * clicks))
        if previous is not None:
            beta = previous.naive_coefficients if delay is None else previous.coefficients
            carried = carry_over(beta, previous.covariates, self.snapshot.covariates)
            if _is_better(carried, layout.refine(flat), self._logistic(delay), sample):
                return carried

        if delay is not None and layout.pools is not None:
            delay = Delay(delay.family, layout.coarsen(delay.theta))
        # A sample can be separated where the whole is not, so it is never fitted with a weak ridge.
        search = maximise(Ridged(self._logistic(delay), layout.coarse, max(self.settings.l2, 1.0)), flat)
        try:
            return layout.refine(run(LocalBlocks([layout.coarse_block(sample)]), search)[0].theta)
        except NoMaximum:
            return layout.refine(flat)

    def median_delay(self, beta: Floats, delay: Delay) -> float:
        sample = self.snapshot.click_sample
        sample = sample.take(np.arange(min(len(sample), 20_000)))
        matrix = sample.matrix()
        return delay.median(matrix, sample.weight * odds_parts(matrix.times(beta))[0])


def _is_better(warm: Floats, rough: Floats, likelihood: Likelihood, sample: Block) -> bool:
    """A warm start that does worse than no covariates at all comes from another log, or other units."""
    with np.errstate(all="ignore"):
        return log_likelihood(likelihood, sample, warm) > log_likelihood(likelihood, sample, rough)
