"""Detect the encoding of a text file from a sample of its bytes."""

import codecs
import re
from dataclasses import dataclass

from convprob_spark.errors import InputError, quote

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32le",
    codecs.BOM_UTF32_BE: "utf-32be",
    codecs.BOM_UTF16_LE: "utf-16le",
    codecs.BOM_UTF16_BE: "utf-16be",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook, among other files or inside an archive. Give it alone",
    b"\xd0\xcf\x11\xe0": "a workbook, among other files. Give it alone",
    b"\x1f\x8b": "compressed with gzip. End its name in .gz",
    b"PAR1": "Parquet. Pass --format parquet, and keep other formats out of its folder",
}
_CODE_PAGES = ("cp1251", "gbk", "cp932", "cp949", "cp950", "cp1253", "cp1255", "cp1256", "cp874", "cp1250")
_JAVA_NAMES = {"cp932": "ms932", "cp949": "ms949", "cp950": "ms950", "cp874": "ms874", "mac-roman": "MacRoman"}


@dataclass(frozen=True)
class Charset:
    name: str
    warning: str | None = None
    """Set if the encoding is a guess, or does not fit every byte."""

    @property
    def java_name(self) -> str:
        return _JAVA_NAMES.get(self.name, self.name)

    @property
    def is_wide(self) -> bool:
        """Whether a line end is more than one byte."""
        return self.name.startswith(("utf-16", "utf-32"))

    def decode(self, content: bytes, errors: str = "replace") -> str:
        """Decode bytes that may end in the middle of a character."""
        return codecs.getincrementaldecoder(self.name)(errors).decode(content).removeprefix("\ufeff")

    def fits(self, content: bytes) -> bool:
        try:
            self.decode(content, "strict")
        except UnicodeError:
            return False
        return True


def detect_charset(content: bytes, path: str, given: str | None) -> Charset:
    for mark, what in _NOT_TEXT.items():
        if content.startswith(mark):
            raise InputError(f"{quote(path, 300)} is {what}.")
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if given is not None:
        named = _named(given)
        charset = Charset(marked if marked and marked.startswith(named) else named)
        if not charset.fits(content):
            raise InputError(f"{quote(path, 300)} is not {named} text. Check --encoding, or leave it out.")
        return charset
    if wide := marked or _unmarked_utf16(content[:2000]):
        return Charset(wide)
    return Charset("utf-8") if Charset("utf-8").fits(content) else _guess(content, path)


def _named(given: str) -> str:
    try:
        "".encode(given)  # Unlike a lookup, this refuses codecs that are not for text.
        return codecs.lookup(given).name.removesuffix("-sig").replace("-le", "le").replace("-be", "be")
    except (LookupError, ValueError) as error:
        raise InputError(f"--encoding is {quote(given)}. Give a name like utf-8, utf-16 or cp1252.") from error


def _unmarked_utf16(content: bytes) -> str | None:
    """Detect UTF-16 without a byte order mark: its digits and separators have a zero in every other byte."""
    even, odd = content[::2].count(0), content[1::2].count(0)
    return None if max(even, odd) <= len(content) / 4 else "utf-16le" if odd > even else "utf-16be"


def _guess(content: bytes, path: str) -> Charset:
    text = Charset("utf-8").decode(content)
    undecoded = text.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f]", text)) > 3 * undecoded:
        return Charset(
            "utf-8",
            f"{quote(path, 300)} is UTF-8 but for some bytes, for example in {_near(text, chr(0xFFFD))}. Values "
            "that hold them are garbled. Mend them.",
        )
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", content)) > len(content) / 50:
        raise InputError(f"{quote(path, 300)} is not text. Check the path and --format.")
    name = "cp1252" if _is_western(content) else _other_code_page(content)
    if name is None:
        raise InputError(f"{quote(path, 300)} is not UTF-8, and its encoding cannot be told. Pass --encoding.")
    example = _near(Charset(name).decode(content), r"[^\x00-\x7f]")
    return Charset(
        name, f"{quote(path, 300)} is not UTF-8, and was read as {name}. If {example} looks wrong, pass --encoding."
    )


def _is_western(content: bytes) -> bool:
    """Whether the bytes look like cp1252, whose accents stand alone. Detectors often guess a rarer code page."""
    runs = re.findall(rb"[\x80-\xff]+", content)
    return Charset("cp1252").fits(content) and sum(map(len, runs)) < 1.5 * len(runs)


def _other_code_page(content: bytes) -> str | None:
    from charset_normalizer import from_bytes

    lines = dict.fromkeys(line for line in content.splitlines()[:-1] or [content] if not line.isascii())
    best = from_bytes(b"\n".join(list(lines)[:500]), cp_isolation=[*_CODE_PAGES, "cp1252"]).best()
    return None if best is None else codecs.lookup(best.encoding).name


def _near(text: str, character: str) -> str:
    match = re.search(rf"[\w ]{{0,12}}{character}[\w ]{{0,12}}", text)
    return quote(match[0].strip() if match else "")
