"""The paper's steps on a snapshot, with their starting points and their error messages."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.backends.blocks import SerialBlocks
from convprob_spark.backends.passes import PassTracker
from convprob_spark.errors import InputError
from convprob_spark.estimator.delay.fit import DelayFit, DelayTask, choose_delay, delay_log_likelihood, fit_delay
from convprob_spark.estimator.delay.knots import at_bucket_edges, choose_knots, choose_splits
from convprob_spark.estimator.delay.model import Delay, Family
from convprob_spark.estimator.delay.parametric import Exponential, Weibull
from convprob_spark.estimator.delay.piecewise import Piecewise
from convprob_spark.estimator.delay.resolution import known_to
from convprob_spark.estimator.delay.spread import LevelPrior, with_shared_error
from convprob_spark.estimator.delay.tail import LevelSpreads, Tail
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.terms import Kind
from convprob_spark.estimator.likelihoods import failures
from convprob_spark.estimator.likelihoods.dfm import Joint, fit_dfm
from convprob_spark.estimator.likelihoods.in_play import InPlay, fit_in_play, waiting_clicks
from convprob_spark.estimator.likelihoods.inference import Estimate, Periods, estimate
from convprob_spark.estimator.likelihoods.logistic import Limits, Logistic, log_odds_limits, odds_parts
from convprob_spark.estimator.likelihoods.value import ValueModel
from convprob_spark.estimator.solvers.guide import weighted_up
from convprob_spark.estimator.solvers.newton import NoMaximum
from convprob_spark.estimator.solvers.objective import L2Objective, Layout, Likelihood, log_likelihood
from convprob_spark.estimator.solvers.passes import Search, run
from convprob_spark.estimator.solvers.solve import maximise
from convprob_spark.estimator.steps.closing import OfConverters, converter_sums
from convprob_spark.estimator.steps.few_downloads import borrowed_delay
from convprob_spark.estimator.steps.layouts import layout_of, least_ridge
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.estimator.steps.warm_start import carry_over, carry_over_delay
from convprob_spark.estimator.steps.young_log import add_tail, is_young, tail_spreads
from convprob_spark.model.fitted import FittedModel
from convprob_spark.settings import AUTO, Settings

_LARGE_LOG = 1_000_000
"""From this many clicks on, passes are worth saving: see ``solvers.guide`` and ``likelihoods.inference``."""


@dataclass
class Steps:
    snapshot: Snapshot
    settings: Settings
    tracker: PassTracker = field(default_factory=PassTracker)
    previous: FittedModel | None = None
    baseline: bool = True
    """Whether the naive fit is made beside an adjusted one."""
    periods: Periods | None = None
    """The periods of the report's counts. None to skip those counts."""
    prior: FittedModel | None = None
    """The model whose tail a young log takes."""
    is_closing: bool = False
    """Whether the sums of the closed clicks are kept."""
    value: ValueModel | None = None
    of_converters: OfConverters | None = field(default=None, init=False)
    """Set by ``run_searches`` if ``is_closing``."""
    tail: Tail | None = field(default=None, init=False)
    """Set by ``fit_delay`` if the log is younger than its window."""
    level_priors: tuple[LevelPrior, ...] = field(default=(), init=False)
    """Set by ``fit_delay`` if it learns them: one for each band but the tail."""

    @cached_property
    def layout(self) -> Layout:
        """The layout of every fit but the probability's. It uses the learnt ridges of curves and interactions only."""
        covariates, settings = self.snapshot.covariates, self.settings
        if covariates.width > settings.max_exact_terms and not settings.has_ridges:
            raise InputError(
                f"A model of {covariates.width:,} coefficients needs its ridge. Set --l2 and --delay-l2 above 0, "
                f"or raise --min-count until there are at most {settings.max_exact_terms:,}.",
                reason="A wide model needs its ridge",
            )
        sample, rows = self.snapshot.click_sample, self.snapshot.input_stats.rows
        return layout_of(covariates, settings.max_exact_terms, (Kind.CURVE, Kind.PAIRS), sample, rows)

    @cached_property
    def probability_layout(self) -> Layout:
        least = least_ridge(self.snapshot.covariates, tuple(Kind))
        return replace(self.layout, least_ridge=least, centred=self.settings.terms == AUTO)

    @property
    def limits(self) -> Limits:
        stats, update = self.snapshot.stats, self.snapshot.update
        clicks, conversions = (
            (0, 0) if update is None else (update.closed.counts.clicks, update.closed.counts.conversions)
        )
        return log_odds_limits(
            stats.clicks + clicks, stats.conversions + conversions, stats.converted_rows + stats.unconverted_rows
        )

    def families(self) -> list[Family]:
        if (update := self.snapshot.update) is not None and update.delay is not None:
            return [replace(update.delay.family, buckets=self.snapshot.buckets)]  # type: ignore[type-var]
        settings, floor, step = self.settings, self.snapshot.floor, self.snapshot.step
        censored = settings.delay_sample == "open"
        horizon = float(known_to(np.array(min(settings.window, self.snapshot.oldest_age)), step))
        knots = choose_knots(self.snapshot.stats.histogram, floor, horizon, step)
        buckets = self.snapshot.buckets
        knots = at_bucket_edges(knots, buckets, self.snapshot.stats.histogram, horizon)
        # A level may have no converter in a band, so bands need the ridge.
        has_bands = settings.fixed_delay_l2 > 0 and self.layout.width > 1
        splits = choose_splits(knots, horizon, self._learns_ridges) if has_bands else ()
        families: list[Family] = [
            Exponential(settings.window, floor, censored, step=step, buckets=buckets),
            Weibull(settings.window, floor, censored, step, buckets),
            Piecewise(settings.window, floor, horizon, knots, splits, step, buckets=buckets),
        ]
        is_restated = self.snapshot.calendar.reporting.is_restated and not censored and settings.estimator != "dfm"
        is_needed = is_restated and settings.delay_model == "auto"  # Only it allows for the undated conversions.
        if is_needed or (self.prior is not None and is_young(self.snapshot, settings.window)):
            return families[2:]
        if settings.delay_model != "auto":
            return [family for family in families if family.name == settings.delay_model]
        return families[: 1 if censored else 2 if settings.estimator == "dfm" else 3]

    def fit_delay(self) -> DelayFit:
        if borrowed := borrowed_delay(self.snapshot, self.prior, self.layout.pools is None):
            return borrowed
        snapshot, layout, l2 = self.snapshot, self.layout, self.settings.fixed_delay_l2
        blocks = self.tracker.track(snapshot.delays, "Fitting the delay")
        if l2 == 0 and snapshot.update is None:
            failures.check_rank(blocks, snapshot.covariates, "converters", "--delay-l2")
        sample, total = snapshot.delay_sample, snapshot.stats.delay_weight
        remedy = "Try another --delay-model, a larger --delay-l2, or a log with more conversions."
        with failures.explained(snapshot.covariates, "delay fit", remedy):
            start, self.level_priors = self._choose_delay()
            family = start.model.family
            warm = None if self.previous is None else carry_over_delay(self.previous, family, snapshot.covariates)
            if snapshot.update is not None and snapshot.update.delay is not None:
                start = DelayFit(Delay(family, snapshot.update.delay.theta))
            elif warm is not None and _is_usable_start(warm, sample):
                start = replace(start, model=Delay(family, warm.theta - start.firth_correction))
            pilot = weighted_up(sample, total)
            task = DelayTask(layout, l2, pilot, is_large=self._is_large, priors=self.level_priors)
            fit = fit_delay(
                blocks, start, replace(task, closed=snapshot.update.closed.delay if snapshot.update else ())
            )
        if fit.covariance is not None and len(self.level_priors) > 1:
            widen = partial(with_shared_error, columns=layout.columns)
            fit = replace(fit, covariance=tuple(map(widen, fit.covariance, self.level_priors)))
        if is_young(snapshot, self.settings.window):
            fit, self.tail = add_tail(fit, self._sample_fit(fit.model), snapshot, self.prior, self.tail_spreads)
        return fit

    @property
    def tail_spreads(self) -> LevelSpreads:
        """How far the levels' tails may differ. Empty unless ``fit_delay`` has learnt their ridges."""
        priors = self.level_priors
        return tail_spreads(priors[-1].ridges, self.snapshot.covariates, self.prior) if priors else []

    def rough_delay(self) -> Delay | None:
        """Fit the delay on the sample. None for the naive estimator, or on a failure that ``fit_delay`` reports."""
        if self.settings.estimator == "naive":
            return None
        if borrowed := borrowed_delay(self.snapshot, self.prior, False):
            return borrowed.model
        try:
            return self._choose_delay()[0].model
        except NoMaximum:
            return None

    def _choose_delay(self) -> tuple[DelayFit, tuple[LevelPrior, ...]]:
        sample, total, settings = self.snapshot.delay_sample, self.snapshot.stats.delay_weight, self.settings
        return choose_delay(self.families(), sample, total, self.layout, settings.fixed_delay_l2, self._learns_ridges)

    def naive_search(self) -> Search[Floats | None]:
        """Search for the naive coefficients alone, without their covariance."""
        if not self.baseline:
            return None
        objective = self._objective(None)
        start, sample = self._start(None), self._guiding_sample
        return (yield from maximise(objective, start, reuse_hessian=self._is_large, sample=sample)).theta

    def probability_search(self, delay: DelayFit | None) -> Search[Estimate]:
        """Search for the coefficients and their covariance, adjusted for ``delay`` unless that is None."""
        model = delay.model if delay else None
        guide, is_warm, earlier = self._guiding_sample, self.previous is not None, self.snapshot.earlier
        closing, closed = self.settings.window if self.is_closing else None, earlier.probability if earlier else None
        return estimate(
            self._objective(model), self._start(model), delay, guide, self.periods, is_warm, closing, closed
        )

    def _objective(self, delay: Delay | None) -> L2Objective:
        closed = self.snapshot.earlier.probability.likelihood if self.snapshot.earlier else None
        return L2Objective(self._logistic(delay), self.probability_layout, self.settings.l2, closed=closed)

    def run_searches(self, delay: Delay | None, *searches: Search[Any]) -> list[Any]:
        """Run logistic searches on the same passes. If one fails, find the cause under ``delay``."""
        covariates, l2, likelihood = self.snapshot.covariates, self.settings.l2, self._logistic(delay)
        clicks = self.tracker.track(self.snapshot.clicks, "Fitting the probabilities")
        if l2 == 0 and self.snapshot.update is None:
            failures.check_rank(clicks, covariates, "clicks", "--l2")
            failures.check_margins(clicks, likelihood, covariates, l2)
        remedy = "That is a sign of separation. Leave out a column that gives away the label, or raise --l2."
        with failures.explained(covariates, "logistic fit", remedy):
            try:
                if not self.is_closing:
                    return run(clicks, *searches)
                kept = converter_sums(self.settings.window, delay, self.value, covariates.width)
                *results, self.of_converters = run(clicks, *searches, kept)
                return results
            except NoMaximum:
                failures.check_margins(clicks, likelihood, covariates, l2)
                raise

    def maximise_joint(self, beta: Floats, delay: Delay) -> tuple[Estimate, Delay]:
        family, settings = delay.family, self.settings
        assert isinstance(family, Exponential | Weibull)
        ridges = settings.l2, settings.fixed_delay_l2
        terms = self.layout.with_level_ridges(self.level_priors[0].ridges) if self.level_priors else self.layout
        joint = Joint(family, terms, *ridges, self.snapshot.decay, self.limits, self.probability_layout)
        search = fit_dfm(joint, beta, delay.theta, self.periods)
        remedy = "A young log cannot tell many slow conversions from few fast ones. Use --estimator bias-adjusted."
        with failures.explained(self.snapshot.covariates, "joint fit", remedy, sets=2):
            probability, delay = run(self.tracker.track(self.snapshot.clicks, "Fitting the joint model"), search)[0]
        return probability, delay

    @property
    def _learns_ridges(self) -> bool:
        return self.settings.delay_l2 is None and bool(self.layout.columns)

    @property
    def _is_large(self) -> bool:
        return self.snapshot.stats.clicks >= _LARGE_LOG

    @property
    def _guiding_sample(self) -> Block | None:
        return weighted_up(self.snapshot.click_sample, self.snapshot.stats.clicks) if self._is_large else None

    def _logistic(self, delay: Delay | None) -> Logistic:
        return Logistic(delay, self.snapshot.decay, self.limits)

    def _start(self, delay: Delay | None) -> Floats:
        """Start from the previous model if it suits this log, and otherwise from a fit on the sample."""
        if (previous := self.previous) is not None:
            beta = previous.naive_coefficients if delay is None else previous.coefficients
            warm = carry_over(beta, previous.covariates, self.snapshot.covariates)
            if self.snapshot.update is not None or _is_better(
                warm, self.layout.refine(self._flat), self._logistic(delay), self.snapshot.click_sample
            ):
                return warm
        if self.snapshot.pilot_fit is not None and self.layout.pools is not None:
            return self.snapshot.pilot_fit
        return self._sample_fit(delay)

    @property
    def _flat(self) -> Floats:
        """The coarse terms' coefficients that give every click the same probability."""
        stats, flat = self.snapshot.stats, np.zeros(self.layout.coarse.width)
        clicks, conversions = stats.decayed_clicks, stats.decayed_conversions
        flat[0] = np.log(conversions / max(clicks - conversions, 1e-9 * clicks))
        return flat

    def _sample_fit(self, delay: Delay | None) -> Floats:
        layout, sample, flat = self.probability_layout, self.snapshot.click_sample, self._flat
        if delay is not None and layout.pools is not None:
            delay = delay.with_bands(lambda band: layout.coarsen(band.theta))
        # A sample can be separated where the whole is not, so it is never fitted with a weak ridge.
        search = maximise(L2Objective(self._logistic(delay), layout.coarse, max(self.settings.l2, 1.0)), flat)
        try:
            return layout.refine(run(SerialBlocks([layout.coarse_block(sample)]), search)[0].theta)
        except NoMaximum:
            return layout.refine(flat)

    def fit_in_play(self, beta: Floats, delay: Delay | None) -> InPlay | None:
        """Model which clicks have been superseded. None unless the attribution is last-click."""
        sample = self.snapshot.click_sample
        if delay is None or sample.followed is None:
            return None
        waiting = self.snapshot.clicks.derive(partial(map, partial(waiting_clicks, beta, delay)))
        tracked = self.tracker.track(waiting, "Finding the clicks in play")
        remedy = "Leave out a column that gives away whether the visitor returns, or raise --min-count."
        try:
            with failures.explained(self.snapshot.covariates, "fit of return visits", remedy):
                return fit_in_play(tracked, sample, beta, delay, self.layout)
        finally:
            waiting.release()

    def median_delay(self, beta: Floats, delay: Delay) -> float:
        sample = self.snapshot.click_sample
        sample = sample.take(np.arange(min(len(sample), 20_000)))
        matrix = sample.matrix()
        return delay.median(matrix, sample.weight * odds_parts(matrix.times(beta))[0])


def _is_usable_start(delay: Delay, sample: Block) -> bool:
    """Whether a warm start fits the sample better than a delay without covariates does."""
    with np.errstate(all="ignore"):
        rough = delay.with_bands(lambda band: band.family.initial(sample))
        return delay_log_likelihood(delay, sample) > delay_log_likelihood(rough, sample)


def _is_better(warm: Floats, rough: Floats, likelihood: Likelihood, sample: Block) -> bool:
    """Whether ``warm`` fits the sample better than ``rough``. If not, it comes from another log or other units."""
    with np.errstate(all="ignore"):
        return log_likelihood(likelihood, sample, warm) > log_likelihood(likelihood, sample, rough)
