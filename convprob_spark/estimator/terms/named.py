"""The covariates that ``--smooth`` and ``--interactions`` name."""

from dataclasses import dataclass

from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.columns.names import matches
from convprob_spark.events.columns.raw import Columns
from convprob_spark.settings import Settings


@dataclass(frozen=True)
class NamedTerms:
    """Covariates, indexed by their position among the numbers followed by the categories. No pair is repeated."""

    curves: tuple[int, ...]
    interactions: tuple[tuple[int, int], ...]


def named_terms(settings: Settings, columns: Columns) -> NamedTerms:
    pairs: dict[frozenset[int], tuple[int, int]] = {}
    for text in settings.interactions:
        pair = _pair(text, columns)
        pairs.setdefault(frozenset(pair), pair)
    return NamedTerms(tuple(sorted({_number(name, columns) for name in settings.smooth})), tuple(pairs.values()))


def _places(name: str, columns: Columns) -> list[int]:
    """Find a covariate by name. A column of the user's history matches with or without its ``log1p(...)``."""
    return matches(columns.numbers + columns.categorical, name) or matches(columns.numeric, name)


def _number(name: str, columns: Columns) -> int:
    if (places := _places(name, columns)) and places[0] < len(columns.numbers):
        return places[0]
    known = f", which are {listing(columns.numbers, 25)}" if columns.numbers else ""
    raise InputError(f"--smooth: {quote(name)} is not among the numeric covariates{known}. Name it in --numeric too.")


def _pair(text: str, columns: Columns) -> tuple[int, int]:
    """A name may itself hold a colon, so each colon is tried."""
    splits = [(text[:at], text[at + 1 :]) for at, character in enumerate(text) if character == ":"]
    for split in splits:
        first, second = (_places(name, columns) for name in split)
        if first and second and first[0] == second[0]:
            raise InputError(f"--interactions: {quote(text)} names one column twice. For a curve, use --smooth.")
        if first and second:
            return first[0], second[0]
    if len(splits) != 1 or not all(splits[0]):
        raise InputError(f"--interactions: {quote(text)} is not two covariates with a colon between, like site:device.")
    unknown = next(name for name in splits[0] if not _places(name, columns))
    names = columns.numbers + columns.categorical
    known = f", which are {listing(names, 25)}" if names else ""
    raise InputError(
        f"--interactions: {quote(unknown)} in {quote(text)} is not among the covariates{known}. "
        "Name it in --numeric or --categorical too."
    )
