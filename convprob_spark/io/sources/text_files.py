"""What the CSV and JSON readers share: a sample of each file's start, and one scan of the rest."""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from convprob_spark.backends.interface import Backend
from convprob_spark.errors import InputError, quote
from convprob_spark.io.formats.charsets import Charset, detect_charset
from convprob_spark.io.formats.dialect import LONGEST_LINE, ReadOptions
from convprob_spark.io.formats.layouts import LineTest, Listing
from convprob_spark.io.storage.location import Location

HEAD_BYTES = 1 << 18
_TAIL_BYTES = 1 << 13
_REQUESTS = 16
"""How many files are opened at once on a store or a server, where each is mostly a wait."""


@dataclass(frozen=True)
class TextFile:
    location: Location
    head: bytes
    is_whole: bool
    """Whether ``head`` is the whole file."""
    charset: Charset
    suspect: str | None = None
    """A line beyond the head that matched the reader's ``LineTest``."""

    @property
    def text(self) -> str:
        """The head's whole lines."""
        text = self.charset.decode(self.head)
        return text if self.is_whole else text[: max(text.rfind("\n"), text.rfind("\r")) + 1] or text

    def last_lines(self) -> str | None:
        """The file's last whole lines, or None if they are out of reach without reading it all."""
        if self.is_whole:
            text = self.text
            return text if len(text) <= _TAIL_BYTES else _after_first_line(text[-_TAIL_BYTES:])
        if (path := self.location.local_path) is None:
            return None
        with open(path, "rb") as file:
            if file.read(16) != self.head[:16]:  # It is compressed.
                return None
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0) // 4 * 4)  # A character may have four bytes.
            return _after_first_line(self.charset.decode(file.read()))

    @property
    def shown(self) -> str:
        return quote(self.location.given, 300)


def _after_first_line(text: str) -> str:
    return re.sub(r"^[^\r\n]*", "", text)


def open_files(listing: Listing, options: ReadOptions) -> list[TextFile]:
    """Read the start of each file, and leave out the files that are empty."""
    sizes = [HEAD_BYTES, *[HEAD_BYTES // 8] * (len(listing.files) - 1)]
    with ThreadPoolExecutor(1 if listing.root.local_path else _REQUESTS) as pool:
        opened = pool.map(partial(_open, options=options), listing.files, sizes)
        files = [file for file in opened if file.text.strip() or not file.is_whole]
    if not files:
        raise InputError(f"{quote(listing.files[0].given, 300)} is empty. Check the path.")
    return files


def _open(location: Location, size: int, options: ReadOptions) -> TextFile:
    head = location.head(size)
    if len(head) == size and len(head.splitlines()) < 4:
        head = location.head(size := LONGEST_LINE + 1)
    # Spark Connect returns whole lines only, so there a short head does not prove that the file has ended.
    file = TextFile(
        location, head, len(head) < size and location.can_rename, detect_charset(head, location.given, options.encoding)
    )
    if len(head) > LONGEST_LINE and not re.search(b"[\r\n]", head) and not file.text.lstrip().startswith("["):
        raise _too_long(file)
    return file


def _too_long(file: TextFile) -> InputError:
    return InputError(
        f"{file.shown} has a line of more than {LONGEST_LINE >> 20} MiB, which is the limit. Check its line ends "
        "and --format."
    )


def scan_rest(
    backend: Backend, listing: Listing, files: list[TextFile], suspect: LineTest, options: ReadOptions
) -> list[TextFile]:
    """Scan the files beyond their heads, and return them with any other encoding or suspect line that shows."""
    unread = [file.location for file in files if not file.is_whole and not file.charset.is_wide]
    odd_lines = backend.scan_lines(listing, unread, suspect) if unread else {}

    def checked(file: TextFile) -> TextFile:
        if (odd := odd_lines.get(str(file.location))) is None:
            return file
        if odd.too_long is not None:
            raise _too_long(file)
        if file.charset == Charset("utf-8") and odd.not_utf8 and not file.charset.fits(odd.not_utf8):
            content = b"\n".join([file.text.encode(), odd.not_utf8, b""])
            file = replace(file, charset=detect_charset(content, file.location.given, options.encoding))
        return replace(file, suspect=None if odd.matching is None else file.charset.decode(odd.matching))

    return list(map(checked, files))


def encoding_warnings(files: list[TextFile]) -> tuple[str, ...]:
    """One warning for each encoding that was a guess."""
    charsets = (file.charset for file in reversed(files))
    return tuple({charset.name: charset.warning for charset in charsets if charset.warning}.values())
