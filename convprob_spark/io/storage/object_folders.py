"""Replacing a folder on an object store, where a folder can only be moved one file at a time.

While the files move, the folder holds the file ``INCOMPLETE``. Its name is not a hidden one, and says that it is
compressed, which it is not. So a reader of any format fails on it, and does not take part of the folder for the whole.
"""

import json
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from convprob_spark.errors import InputError, quote
from convprob_spark.io.storage.location import Location

INCOMPLETE = "INCOMPLETE-convprob-has-not-finished-writing-this-folder.gz"
_NOTICE = b"convprob is writing this folder, or was stopped while it did. Wait, or run the same command again.\n"
_THREADS = 16


def replace_folder(target: Location, new: Location, plan: Location) -> None:
    """Move the files of ``new`` into ``target``, in place of its own. ``plan`` is a file that lists them both."""
    # Some stores go on listing a writer's working folder, such as _temporary, for a while after it is deleted.
    files = [name for name in _names(new) if not name.startswith(("_", ".")) or _is_file(new / name)]
    plan.write(json.dumps({"old": sorted(_names(target) - {INCOMPLETE}), "new": sorted(files)}).encode())
    (target / INCOMPLETE).write(_NOTICE)
    _carry_out(target, new, plan)


def finish_replacing(target: Location, new: Location, plan: Location) -> None:
    """Finish a replacement that a stopped run had begun, if there is one."""
    if plan.exists() and (target / INCOMPLETE).exists():
        _carry_out(target, new, plan)


def _carry_out(target: Location, new: Location, plan: Location) -> None:
    """Carry out the plan. Every step can be repeated, and none deletes the only copy of a new file."""
    planned = json.loads(plan.read())
    old, wanted = set(planned["old"]), set(planned["new"])
    waiting, present = _names(new), _names(target)  # In this order, a file that another run moves is in one of them.
    if wanted <= waiting | (present - old):
        _for_each((old - wanted) & present, lambda name: (target / name).delete())
        # Only small files have the same name in every run, and a rename would not replace them.
        _for_each(wanted & old, lambda name: (target / name).write((new / name).read()))
        _for_each(wanted - old - present, lambda name: (new / name).rename(target / name))
        if wanted <= _names(target):
            (target / INCOMPLETE).delete()
            plan.delete()
            return
    raise abandoned(target)


def _names(folder: Location) -> set[str]:
    return {child.name for child in folder.children()} if folder.exists() else set()


def _is_file(location: Location) -> bool:
    return not location.is_folder() and location.exists()


def _for_each(names: Iterable[str], action: Callable[[str], None]) -> None:
    with ThreadPoolExecutor(_THREADS) as pool:
        list(pool.map(action, sorted(names)))


def refuse_incomplete(files: Iterable[Location]) -> None:
    for file in files:
        if file.name == INCOMPLETE:
            raise InputError(
                f"{quote(file.parent.given, 300)} is incomplete: a run is writing it, or was stopped while it did. "
                "Wait for that run, or run its command again."
            )


def abandoned(folder: Location) -> InputError:
    return InputError(
        f"{quote(folder.given, 300)} is incomplete: a run was stopped while it wrote there, and the rest of its files "
        "are gone. Remove the folder, and run the command again."
    )
