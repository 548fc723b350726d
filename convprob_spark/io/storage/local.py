"""A path that this process can open: on its own disk, or on a mount such as a Databricks Volume."""

import ctypes
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlparse

import pyarrow as pa

from convprob_spark.io.storage.location import Location

_AT_FDCWD = -100
_EXCHANGE = 2
"""Both Linux's RENAME_EXCHANGE and macOS's RENAME_SWAP."""


def plain_path(path: str) -> str | None:
    """Return the path without any ``file:`` scheme, or None if it names another file system."""
    if path.startswith("file:"):
        return _path_of(path)
    return None if ":/" in os.path.splitdrive(path)[1] else path


def _path_of(uri: str) -> str:
    path = unquote(urlparse(uri).path)
    return path[1:] if os.path.splitdrive(path[1:])[0] else path  # On Windows, as in file:///C:/ads.


def real_path(path: str) -> str:
    """The path after any symbolic links, spelt as a ``Location`` spells it."""
    return Path(os.path.realpath(path)).as_posix()


@dataclass
class LocalLocation(Location):
    _path: Path
    given: str

    @classmethod
    def at(cls, path: str, given: str | None = None) -> "LocalLocation":
        return cls(Path(os.path.abspath(path)), given or path)

    def _at(self, path: Path) -> Location:
        return LocalLocation(path, str(path))

    def __truediv__(self, name: str) -> Location:
        return self._at(self._path / name)

    def from_uri(self, uri: str) -> Location:
        return self._at(Path(_path_of(uri)))

    def __str__(self) -> str:
        return self._path.as_posix()

    @property
    def parent(self) -> Location:
        return self._at(self._path.parent)

    @property
    def local_path(self) -> str:
        return str(self)

    def exists(self) -> bool:
        with self._clear_errors("read"):
            return self._path.exists()

    def is_folder(self) -> bool:
        return self._path.is_dir()

    def children(self) -> list[Location]:
        with self._clear_errors("list"):
            return [self._at(child) for child in sorted(self._path.iterdir())]

    def head(self, most: int) -> bytes:
        with self._clear_errors("read"), pa.input_stream(self._path) as stream:
            return bytes(stream.read(most))

    def read(self) -> bytes:
        with self._clear_errors("read"):
            return self._path.read_bytes()

    def write(self, content: bytes) -> None:
        with self._clear_errors("write"):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.write_bytes(content)

    def delete(self) -> None:
        if self._path.is_dir() and not self._path.is_symlink():
            shutil.rmtree(self._path, ignore_errors=True)
        elif self._path.is_symlink() or self._path.exists():
            with self._clear_errors("delete"):
                self._path.unlink()

    def rename(self, target: Location) -> None:
        with self._clear_errors("write"):
            self._path.rename(str(target))

    @contextmanager
    def _clear_errors(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self.cannot(verb, error.strerror or str(error)) from error


def move_at_once(source: str, target: str) -> bool:
    """Move ``source`` to ``target`` atomically, or return False and change nothing.

    The old target is either gone afterwards, or is at ``source``.
    """
    try:
        os.replace(source, target)
    except OSError:  # For example, the target is a folder that is not empty.
        return _exchange(os.fsencode(source), os.fsencode(target))
    return True


def _exchange(one: bytes, other: bytes) -> bool:
    """Swap two paths through libc, since Python has no such call. Most network and FUSE file systems refuse."""
    if sys.platform not in ("linux", "darwin"):
        return False
    libc = ctypes.CDLL(None)
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _EXCHANGE) == 0)
    return hasattr(libc, "renamex_np") and libc.renamex_np(one, other, _EXCHANGE) == 0
