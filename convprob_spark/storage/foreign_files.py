"""Telling what a user has put in a folder from what we and the system have."""

import re
from collections.abc import Callable

from convprob_spark.errors import InputError, listing, quote
from convprob_spark.storage.drafts import DRAFTS
from convprob_spark.storage.location import Location

_SYSTEM_FILES = re.compile(rf"\..+\.crc|_SUCCESS|_temporary|_(started|committed)_.+|\.DS_Store|Thumbs\.db|{DRAFTS}.+")
"""Left by Hadoop, Databricks, file managers and killed runs."""


def contents(folder: Location) -> list[str]:
    """The names in a folder, apart from litter."""
    return [name for child in folder.children() if not _SYSTEM_FILES.fullmatch(name := child.name)]


def refuse_foreign_files(folder: Location, is_ours: Callable[[str], object]) -> None:
    if foreign := [name for name in contents(folder) if not is_ours(name)]:
        raise InputError(
            f"{quote(folder.given, 300)} holds {listing(foreign)}, which convprob did not write, so it is never "
            "replaced. Move that away, or choose another path."
        )
