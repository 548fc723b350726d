"""Match a click's keys to the covariates when they are spelled differently, and warn of likely typos."""

import difflib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from convprob_spark.errors import quote
from convprob_spark.events.columns.names import folded, matches, position

_MAX_REMEMBERED = 10_000
_MIN_SIMILARITY = 0.75
"""The lowest ``difflib`` ratio at which a key counts as a typo: "prcie" and "price" have 0.8."""


class Keys:
    """Caches what each unknown key means, since callers send the same keys again and again."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._own = frozenset(names)
        self._unrelated = set(names)
        self._related: dict[str, tuple[list[str], list[str]]] = {}
        """For each key: the covariates that it matches, and those that it only resembles."""
        self._warned: set[str] = set()

    def respelled(self, click: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the click, with each covariate that it holds added under the model's exact name."""
        if self._unrelated.issuperset(click):
            return click
        renamed: dict[str, Any] = {}
        suspects = []
        for key in click.keys() - self._unrelated:
            spelled, resembled = self._related.get(key) or self._examine(key)
            for name in spelled:
                if name in renamed:  # The stricter of the two spellings wins, or both are refused.
                    renamed[name] = list(click.values())[position(list(map(str, click)), name, "predict", "the click")]
                elif name not in click:
                    renamed[name] = click[key]
            if resembled and key not in self._warned:
                suspects.append((key, resembled))
        completed = {**click, **renamed} if renamed else click
        for key, resembled in suspects:
            if absent := [name for name in resembled if name not in completed]:
                warnings.warn(
                    f"The click has the key {quote(key)} but not {quote(absent[0])}, which therefore counts as "
                    "missing. If that is a typo, rename the key. If not, give the missing value as None.",
                    stacklevel=5,
                )
                self._warned.add(key)
        return completed

    def _examine(self, key: str) -> tuple[list[str], list[str]]:
        if len(self._unrelated) + len(self._related) > len(self._own) + _MAX_REMEMBERED:
            self._unrelated, self._related, self._warned = set(self._own), {}, set()
        text = folded(str(key))
        spelled = [self._names[j] for j in matches(self._names, str(key))]
        similarity = {name: difflib.SequenceMatcher(None, text, folded(name)).ratio() for name in self._names}
        alike = sorted(
            (name for name in similarity if similarity[name] >= _MIN_SIMILARITY), key=lambda name: -similarity[name]
        )
        meaning = spelled, [] if spelled else alike
        if spelled or alike:
            self._related[key] = meaning
        else:
            self._unrelated.add(key)
        return meaning
