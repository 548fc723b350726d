"""Zip archives, workbooks and API responses. Neither engine reads them, so they are unpacked into a folder first."""

import io
import json
import os
import re
import shutil
import tempfile
import weakref
import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote as percent_encoded

from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.nested.names import key_and_value
from convprob_spark.io.formats.dialect import LONGEST_LINE, ReadOptions
from convprob_spark.io.formats.layouts import Listing
from convprob_spark.io.formats.paths import named_format
from convprob_spark.io.formats.workbooks import check_extent, error_warnings, read_sheet, with_typed_cells
from convprob_spark.io.storage.local import LocalLocation
from convprob_spark.io.storage.location import Location

_ZIP, _OLD_WORKBOOK = (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_WORKBOOK_NAME = re.compile(r"\.(xls[xmb]?|ods)$", re.IGNORECASE)
_RECORD_LISTS = "records|results|data|value|rows|elements|events|leads|deals|contacts|customers|orders|checkouts"
_RECORD_LIST = re.compile(rf'"({_RECORD_LISTS})"\s*:\s*\[\s*\{{'.encode())
_TIME_NAME = re.compile(r"(?i:time|date|click)|(_at|At|^at|^ts)$")


def is_packed(file: Location) -> bool:
    return file.head(4).startswith((*_ZIP, _OLD_WORKBOOK))


class _Folder:
    """A temporary folder that is removed once nothing refers to it, or when the process ends."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="convprob-"))
        weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


@dataclass
class _UnpackedFile(LocalLocation):
    folder: _Folder
    """Keeps the temporary folder alive for as long as a lazy table refers to the file."""


@dataclass(frozen=True)
class Unpacked:
    listing: Listing
    options: ReadOptions
    warnings: tuple[str, ...]


def unpack(packed: Listing, sheet: str | None, options: ReadOptions) -> Unpacked:
    """Unpack the files of each archive, a sheet of each workbook as CSV, and each response as JSON Lines."""
    unpacker = _Unpacker(sheet, options.decimal in ("comma", ","))
    for file in packed.files:
        folders = [
            f"{percent_encoded(name, '')}={percent_encoded(value, '')}"
            for name, value in packed.partition(file).items()
        ]
        try:
            with io.BytesIO(file.read()) if file.local_path is None else open(file.local_path, "rb") as content:
                unpacker.add(content, file.given, folders)
        except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError) as error:
            raise InputError(
                f"Cannot unpack {quote(file.given, 300)}: {error}. Unpack it yourself, or export it again."
            ) from error
    if not unpacker.files:
        raise InputError(f"There is no data in {quote(packed.root.given, 300)}. Check the path.")
    if unpacker.sheets == len(unpacker.files):
        decimal = options.decimal or (None if unpacker.has_comma_numbers else "point")
        options = replace(options, format="csv", sep=",", encoding="utf-8", decimal=decimal)
    root = LocalLocation(unpacker.folder.path, packed.root.given)
    return Unpacked(Listing(root, unpacker.files), options, tuple(unpacker.warnings))


class _Unpacker:
    def __init__(self, sheet: str | None, decimal_comma: bool) -> None:
        self._sheet, self._decimal_comma = sheet, decimal_comma
        self.folder = _Folder()
        self.files: list[Location] = []
        self.warnings: list[str] = []
        self.sheets, self.has_comma_numbers = 0, False

    def add(self, content: IO[bytes], path: str, folders: list[str]) -> None:
        """Unpack one file. ``folders`` are the partition folders that it is in."""
        start = content.read(4)
        if start == _OLD_WORKBOOK:
            self._add_sheet(content, path, folders)
        elif not start.startswith(_ZIP):
            self._add_records(start + content.read(), path, folders)
        else:
            with zipfile.ZipFile(content) as archive:
                if _WORKBOOK_PARTS.isdisjoint(archive.namelist()) and not _WORKBOOK_NAME.search(path):
                    self._add_members(archive, path, folders)
                else:
                    check_extent(archive, path)
                    self._add_sheet(with_typed_cells(archive) or content, path, folders)
                    self.warnings += error_warnings(archive, path)

    def _add_records(self, content: bytes, path: str, folders: list[str]) -> None:
        if (records := records_of(content)) is None:
            raise InputError(
                f"{quote(path, 300)} is not a zip archive, a workbook or an API's response, as the first file is. Name "
                "the files of one kind with a glob."
            )
        self._new_file("records.jsonl", path, folders).write_text("\n".join(map(json.dumps, records)), "ascii")

    def _add_sheet(self, content: IO[bytes], path: str, folders: list[str]) -> None:
        content.seek(0)
        sheet = read_sheet(content, path, self._sheet, self._decimal_comma)
        self._new_file("sheet.csv", path, folders).write_bytes(sheet.text.encode(errors="replace"))
        self.sheets += 1
        self.has_comma_numbers |= sheet.has_comma_numbers
        self.warnings += filter(None, [sheet.warning])

    def _add_members(self, archive: zipfile.ZipFile, path: str, folders: list[str]) -> None:
        members = self._data_members(archive, path)
        if sum(member.file_size for member in members) > shutil.disk_usage(self.folder.path).free:
            raise InputError(
                f"{quote(path, 300)} is too large to unpack in {quote(self.folder.path.parent, 300)}. Unpack it "
                "yourself, or set TMPDIR to a folder with more room."
            )
        for member in members:
            if member.flag_bits & 1:
                raise InputError(f"{quote(path, 300)} has a password. Unpack it yourself.")
            *parents, name = member.filename.split("/")
            shown, inner = f"{path}/{member.filename}", [*folders, *(part for part in parents if "=" in part)]
            if _WORKBOOK_NAME.search(name):
                self.add(io.BytesIO(archive.read(member)), shown, inner)
                continue
            with archive.open(member) as packed, self._new_file(name, shown, inner).open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)

    def _data_members(self, archive: zipfile.ZipFile, path: str) -> list[zipfile.ZipInfo]:
        """Choose an archive's data files. If some names give a format, the other members are skipped with a warning."""
        members = sorted(archive.infolist(), key=lambda member: member.filename)
        shown = [member for member in members if not re.search(r"(^|/)(\.[^./]|_[^/=]*(/|$))|/$", member.filename)]
        names = {member.filename: member for member in shown}
        data = [name for name in names if named_format(name, None, "--format") or _WORKBOOK_NAME.search(name)]
        if data and (others := [name for name in names if name not in data]):
            self.warnings.append(
                f"{listing(others)} in {quote(path, 300)} was not read, since its name gives no format. If it holds "
                "data, unpack the archive."
            )
        return [names[name] for name in data] or shown

    def _new_file(self, name: str, shown: str, folders: list[str]) -> Path:
        """Return a safe path for an unpacked file. It keeps only the name's ending, and cannot leave the folder."""
        ending = "".join(re.findall(r"\.[A-Za-z0-9]{1,8}", name)[-2:])
        path = self.folder.path.joinpath(
            *(re.sub(r"[\\:]", "_", part) for part in folders), f"{len(self.files)}{ending}"
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        self.files.append(_UnpackedFile(path, shown, self.folder))
        return path


def is_envelope(file: Location) -> bool:
    """Whether a file is an API's response, like ``{"results": [...]}``. JSON Lines is ruled out by its start."""
    for size in (1 << 16, LONGEST_LINE + 1):
        head = file.head(size).removeprefix(b"\xef\xbb\xbf").lstrip()
        if not head.startswith(b"{") or b"\n{" in head or not _RECORD_LIST.search(head):
            return False
    return records_of(file.read()) is not None


def records_of(content: bytes) -> list[dict[str, Any]] | None:
    """Return a response's records, or None for other content, such as a single event that holds a list."""
    try:
        whole = json.loads(content)
    except (ValueError, RecursionError):
        return None
    if not isinstance(whole, dict) or any(map(_TIME_NAME.search, whole)):
        return None
    lists = [value for name, value in whole.items() if re.fullmatch(_RECORD_LISTS, name) and isinstance(value, list)]
    if len(lists) != 1 or not all(isinstance(entry, dict) for entry in lists[0]):
        return None
    is_key_value = any(len(entry) == 2 and key_and_value(list(entry)) for entry in lists[0][:1])
    return None if is_key_value else lists[0]
