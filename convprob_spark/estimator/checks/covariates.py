"""Warnings about covariates that will fit well or look harmless, and predict badly."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.errors import listing, quote
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.covariates import Covariates
from convprob_spark.estimator.steps.snapshot import Snapshot
from convprob_spark.events.columns.values import Level

_LEAK_CORRELATION = 0.7
_MIN_ROWS = 10
_MAX_COMPARED = 20_000


def covariate_warnings(snapshot: Snapshot) -> Iterator[str]:
    if snapshot.outcomes:
        yield (
            f"{listing(snapshot.outcomes)} may leak the label: some of its values belong only to clicks that have "
            "converted, even among the newest. So it seems to be filled in after the conversion, and the fit left it "
            "out. A split by it cannot be trusted. Use only what is known at the click."
        )
    if leaks := _leaks(snapshot):
        yield (
            f"{listing(leaks)} nearly gives away which clicks converted, so it may leak the label. If it is filled "
            "in only after a conversion, it is unknown when a click is scored: leave it out."
        )
    if identifiers := _identifiers(snapshot):
        yield (
            f"{listing(identifiers)} looks like an identifier: most clicks have a level that few others share. Such "
            "levels say little of new clicks. Leave the column out, or group its values."
        )
    for column, counted in zip(snapshot.candidates.categoricals, snapshot.input_stats.levels, strict=True):
        yield from _spelling_warnings(column.name, counted.counts or column.levels[:_MAX_COMPARED])


def _leaks(snapshot: Snapshot) -> list[str]:
    """Find columns that predict the label in the older half of the sample, where most labels are final."""
    sample, covariates = snapshot.click_sample, snapshot.covariates
    sample = sample.take(sample.elapsed >= np.median(sample.elapsed))
    if sample.converted.sum() < _MIN_ROWS or (~sample.converted).sum() < _MIN_ROWS:
        return []
    columns = (each for each in groupings(covariates, sample) if each[0] not in snapshot.outcomes)
    return [name for name, groups in columns if _predicts_label(groups, sample)]


def groupings(covariates: Covariates, sample: Block) -> Iterator[tuple[str, Integers]]:
    """Yield each column's name, and each row's level or bin in it."""
    names = covariates.columns.numbers + covariates.columns.categorical
    yield from zip(names, chain(map(_decile_bins, sample.values), sample.codes), strict=False)


def _decile_bins(values: Floats) -> Integers:
    """Bin by deciles. A value equal to a decile gets its own bin, so a common value such as 0 stands alone."""
    some = values[:2000]
    present = some[~np.isnan(some)]
    edges = np.unique(np.quantile(present, np.linspace(0, 1, 11), method="lower")) if len(present) else present
    return np.where(np.isnan(values), 0, 1 + edges.searchsorted(values, "left") + edges.searchsorted(values, "right"))


def _predicts_label(groups: Integers, sample: Block) -> bool:
    """Whether the highest-rate groups correlate with the label, or hold many converters and almost nothing else."""
    large = np.bincount(groups) >= _MIN_ROWS
    weight = sample.weight / sample.weight.sum()
    rate = weight @ sample.converted
    clicks, conversions = (np.bincount(groups, weights)[large] for weights in (weight, weight * sample.converted))
    order = np.argsort(-conversions / clicks, kind="stable")
    clicks, conversions = np.cumsum(clicks[order]), np.cumsum(conversions[order])
    correlation = (conversions - rate * clicks) / np.sqrt(np.maximum(clicks * (1 - clicks), 1e-9) * rate * (1 - rate))
    pure = (conversions > 0.98 * clicks) & (conversions > max(0.2 * rate, 30 / len(sample))) & (rate < 0.5)
    return bool((correlation > _LEAK_CORRELATION).any() or pure.any())


def _identifiers(snapshot: Snapshot) -> list[str]:
    clicks, names = snapshot.stats.clicks, []
    for j, (column, counted) in enumerate(
        zip(snapshot.candidates.categoricals, snapshot.input_stats.levels, strict=True)
    ):
        if counted.counts is not None:
            is_identifier = sum(count for count in counted.counts.values() if count < 3) > clicks / 2
        else:  # The levels were too many to count on the driver, so judge by the pool of rare levels.
            kept, group = snapshot.covariates.level_groups()[j]
            pooled = kept.has_pool and np.mean(snapshot.click_sample.codes[j] == group.positions.stop - 1) > 0.8
            is_identifier = bool(pooled) or len(column.levels) > clicks / 2
        if is_identifier and column.levels and clicks >= 50:  # A column without levels has a warning of its own.
            names.append(column.name)
    return names


def _spelling_warnings(name: str, levels: Iterable[Level]) -> Iterator[str]:
    by_spelling: dict[str, list[str]] = {}
    for level in sorted(filter(None, levels)):
        plain = re.sub(r"\s+", " ", unicodedata.normalize("NFKC", level).casefold()).rstrip(".")
        by_spelling.setdefault(plain, []).append(level)
    if variants := next((group for group in by_spelling.values() if len(group) > 1), None):
        yield (
            f"Column {quote(name)} has levels that differ only in case, spacing or a full stop, for example "
            f"{listing(variants[:2])}. They are fitted apart. If they mean one thing, spell them alike."
        )
    if garbled := next((group[0] for plain, group in by_spelling.items() if "\ufffd" in plain), None):
        yield (
            f"Column {quote(name)} has text that was not decoded, for example {quote(garbled)}. Mend it, or pass "
            "--encoding."
        )
