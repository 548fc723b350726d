"""Writing beside a target, and taking its name only when the new content is whole.

    scores                       the target
    _convprob-<hash of its name>/
      _<run>/_claim              there until a later run takes over
      _<run>/_new                the draft
      _<run>/_old                the target's content, between two renames

Spark's readers pass over each of these names, even below a glob. The next run finds what a killed one has left
without listing the target's folder, and clears it.
"""

import hashlib
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from convprob_spark.storage.location import Location
from convprob_spark.storage.swap import move_at_once

DRAFTS = "_convprob-"


@dataclass(frozen=True)
class Draft:
    target: Location
    folder: Location

    @property
    def new(self) -> Location:
        return self.folder / "_new"

    @property
    def scratch(self) -> Location:
        """Return a folder for working files, which is removed with the draft."""
        return self.folder / "_scratch"

    @property
    def _old(self) -> Location:
        return self.folder / "_old"

    @property
    def _claim(self) -> Location:
        return self.folder / "_claim"

    def publish_at_once(self) -> bool:
        """Whether the file system could do it in one step. If not, the target is as it was."""
        if not self._claim.exists():
            raise self.target.cannot("write", "another run has begun to write there")
        source, target = self.new.local_path, self.target.local_path
        if source is None or target is None:
            return False
        # Spark would check the new file against the old one's checksum. Without one, it reads either.
        (self.target.parent / f".{self.target.name}.crc").delete()
        return move_at_once(source, target)

    def publish(self) -> None:
        if self.publish_at_once():
            return
        if self.target.exists():
            self.target.rename(self._old)
        self.new.rename(self.target)

    def restore(self) -> None:
        """Undo the first rename if the second never came. After the second, the old copy may be half deleted."""
        if self._old.exists() and self.new.exists() and not self.target.exists():
            self._old.rename(self.target)

    def discard(self) -> None:
        self.restore()
        self._claim.delete()  # First, so that a run that is still alive never publishes what is left.
        self.folder.delete()


def _home(target: Location) -> Location:
    # A hash, since Spark does not pass over a name with "=" in it.
    return target.parent / (DRAFTS + hashlib.sha256(target.name.encode(errors="replace")).hexdigest()[:12])


def _drafts(target: Location) -> list[Draft]:
    home = _home(target)
    return [Draft(target, folder) for folder in home.children()] if home.exists() else []


def recover(target: Location) -> None:
    """Put back what a killed run had moved aside."""
    for draft in _drafts(target):
        draft.restore()


@contextmanager
def drafting(target: Location) -> Iterator[Draft]:
    """A draft that is removed at the end, published or not."""
    for earlier in _drafts(target):
        earlier.discard()
    home = _home(target)
    draft = Draft(target, home / f"_{uuid.uuid4().hex[:12]}")
    draft._claim.write(b"")
    try:
        yield draft
    finally:
        draft.discard()
        if home.exists() and not home.children():
            home.delete()
