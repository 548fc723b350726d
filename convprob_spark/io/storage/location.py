"""The interface to a file or a folder, on any file system."""

import re
from abc import ABC, abstractmethod

from convprob_spark.errors import InputError, quote


def literal(path: str) -> str:
    """Escape a path for Spark's readers, which take any path for a glob."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


class Location(ABC):
    """A file or a folder. ``str()`` gives its full path, for Spark."""

    given: str
    """The path as the user wrote it, for messages."""
    can_rename = True
    is_object_store = False
    """Whether a file appears only once it is whole, and a folder is renamed by copying each of its files."""

    @abstractmethod
    def __truediv__(self, name: str) -> "Location": ...

    @abstractmethod
    def from_uri(self, uri: str) -> "Location":
        """A location on the same file system, from a percent-encoded URI such as Spark lists."""

    @property
    @abstractmethod
    def parent(self) -> "Location": ...

    @property
    def name(self) -> str:
        return str(self).rstrip("/").rpartition("/")[2]

    @property
    def local_path(self) -> str | None:
        """The path under which this process can open it as an ordinary file, if there is one."""
        return None

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def is_folder(self) -> bool: ...

    @abstractmethod
    def children(self) -> list["Location"]: ...

    @abstractmethod
    def head(self, most: int) -> bytes:
        """A file's first bytes, decompressed if its name says that it is compressed."""

    @abstractmethod
    def read(self) -> bytes: ...

    @abstractmethod
    def write(self, content: bytes) -> None: ...

    @abstractmethod
    def delete(self) -> None:
        """Delete the file, or the folder with all that is in it. It need not exist."""

    @abstractmethod
    def rename(self, target: "Location") -> None: ...

    def write_part(self, name: str, content: bytes) -> None:
        """Make this a folder with one file of ``content``. The file is called ``name`` if the file system allows."""
        self.delete()  # Spark may have given the old file another name, and a checksum.
        (self / name).write(content)

    def is_vacant(self) -> bool:
        """Whether writing here would replace nothing: there is nothing, or an empty folder."""
        return not self.exists() or (self.is_folder() and not self.children())

    def cannot(self, verb: str, cause: str) -> InputError:
        return InputError(f"Cannot {verb} {quote(self.given, 300)}: {cause}. Check the path and its permissions.")
