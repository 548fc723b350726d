"""Writing one HTML page."""

import os

from convprob_spark.backends import Backend
from convprob_spark.errors import InputError, quote
from convprob_spark.formats.paths import TABLE
from convprob_spark.outputs.targets import check_ordinary_file, check_overwrite
from convprob_spark.storage.drafts import drafting
from convprob_spark.storage.location import Location


def page_target(backend: Backend, path: str, flag: str, overwrite: bool, model: str | None = None) -> Location:
    """Where the page will go, once it is known that it may. ``model`` is a folder that it must stay out of."""
    target = None if path.startswith(TABLE) else _followed(backend, path)
    if target is None or (target.exists() and target.is_folder()):
        raise InputError(f"{flag} {quote(path, 300)} is not a file. Name one, like report.html.")
    if model is not None and f"{target}/".startswith(f"{str(_followed(backend, model)).rstrip('/')}/"):
        raise InputError(f"{flag} {quote(path, 300)} is inside the model's folder. Choose another.")
    if target.exists():
        check_ordinary_file(target, flag)
        check_overwrite(path, overwrite, flag)
    return target


def _followed(backend: Backend, path: str) -> Location:
    """The location after any symbolic links."""
    location = backend.locate(path)
    if location.local_path is None or (real := os.path.realpath(location.local_path)) == location.local_path:
        return location
    followed = backend.locate(real)
    followed.given = path
    return followed


def write_page(target: Location, page: bytes) -> None:
    with drafting(target) as draft:
        draft.new.write(page)
        draft.publish()
