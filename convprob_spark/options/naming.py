"""Messages name flags. In Python they are reworded to name the argument or the Param instead."""

import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from convprob_spark.errors import ConvprobError
from convprob_spark.settings import ATTRIBUTIONS, DELAY_MODELS, DELAY_SAMPLES, ESTIMATORS

_CHOICES = "|".join(
    (*ATTRIBUTIONS, *ESTIMATORS, *DELAY_MODELS, *DELAY_SAMPLES, "point", "comma", "parquet", "delta", "spark", "local")
)
_FLAG_OR_QUOTED = re.compile(rf'"[^"\n]*"|(?<![\w-])--([a-z][a-z0-9]*(?:-[a-z0-9]+)*)(?: ({_CHOICES})\b)?')
_LIBRARIES = ("convprob_spark", "pyspark", "contextlib")


@dataclass(frozen=True)
class Naming:
    names: Mapping[str, str]
    """The Python name of each option, under its name in the table."""

    def reword(self, message: str) -> str:
        """Replace each flag with its Python name. Text in quotes is the user's own, and is left alone."""

        def renamed(match: re.Match[str]) -> str:
            name = self.names.get((match[1] or "").replace("-", "_"))
            return match[0] if name is None else f'`{name}="{match[2]}"`' if match[2] else f"`{name}`"

        return _FLAG_OR_QUOTED.sub(renamed, message)

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Reword the message of any ConvprobError that is raised in the context."""
        try:
            yield
        except ConvprobError as error:
            error.args = (self.reword(str(error)),)
            raise

    def warn(self, messages: Iterable[str]) -> None:
        """Raise each message as a UserWarning, attributed to the calling line of the user's code."""
        level, frame = 1, sys._getframe()
        while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
            level, frame = level + 1, frame.f_back
        for message in messages:
            warnings.warn(self.reword(message), stacklevel=level)
