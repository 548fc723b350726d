"""What the delimited and the JSON readers share: each file's start, and one scan for what the start cannot show."""

import re
from dataclasses import dataclass, replace

from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from convprob_spark.clicklog.charsets import Charset, detect_charset
from convprob_spark.clicklog.dialect import LONGEST_LINE, ReadOptions
from convprob_spark.errors import InputError, quote
from convprob_spark.sessions import switch_on
from convprob_spark.storage import Location
from convprob_spark.storage.location import literal

HEAD_BYTES = 1 << 18


@dataclass(frozen=True)
class TextFile:
    location: Location
    head: bytes
    is_whole: bool
    """Whether ``head`` is all of it."""
    charset: Charset
    suspect: str | None = None
    """A line beyond the head that met the reader's test."""

    @property
    def text(self) -> str:
        """The head's whole lines."""
        text = self.charset.decode(self.head)
        return text if self.is_whole else text[: max(text.rfind("\n"), text.rfind("\r")) + 1] or text

    @property
    def shown(self) -> str:
        return quote(self.location.given, 300)


@dataclass(frozen=True)
class Listing:
    spark: SparkSession
    path: str
    """As Spark takes it."""
    files: list[Location]
    options: dict[str, str]
    """For any reader of ``path``, or of some of its files."""

    def paths(self, files: list[TextFile]) -> list[str]:
        return [self.path] if len(files) == len(self.files) else [literal(str(file.location)) for file in files]


def open_files(listing: Listing, options: ReadOptions) -> list[TextFile]:
    """Those that are not blank."""
    sizes = [HEAD_BYTES, *[HEAD_BYTES // 8] * (len(listing.files) - 1)]
    opened = (_open(file, size, options) for file, size in zip(listing.files, sizes, strict=True))
    files = [file for file in opened if file.text.strip() or not file.is_whole]
    if not files:
        raise InputError(f"{quote(listing.files[0].given, 300)} is empty. Check the path.")
    return files


def _open(location: Location, size: int, options: ReadOptions) -> TextFile:
    head = location.head(size)
    if len(head) == size and len(head.splitlines()) < 4:
        head = location.head(size := LONGEST_LINE + 1)
    # A server's file comes in whole lines, so a short head does not prove that it has ended.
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


def scan_rest(listing: Listing, files: list[TextFile], suspect: Column, options: ReadOptions) -> list[TextFile]:
    """The files, with what shows only beyond their heads: another encoding, or a line in ``value`` that is suspect."""
    unread = [file for file in files if not file.is_whole and not file.charset.is_wide]
    if not unread:
        return files
    line, start = F.col("value"), F.substring(F.col("value").cast("binary"), 1, 10_000)
    tests = {"long": F.octet_length(line) > LONGEST_LINE, "undecoded": line.rlike("\ufffd"), "suspect": suspect}
    lines = listing.spark.read.options(**listing.options).text(listing.paths(unread)).select("value")
    kinds = (F.when(test, start).alias(kind) for kind, test in tests.items())
    odd = lines.where(tests["long"] | tests["undecoded"] | suspect).select(F.input_file_name().alias("file"), *kinds)
    rows = odd.groupBy("file").agg(*(F.min(kind).alias(kind) for kind in tests)).collect()
    found = {str(files[0].location.from_uri(row["file"])): row for row in rows}

    def checked(file: TextFile) -> TextFile:
        if (row := found.get(str(file.location))) is None:
            return file
        if row["long"] is not None:
            raise _too_long(file)
        if file.charset == Charset("utf-8") and not file.charset.fits(bytes(row["undecoded"] or b"")):
            content = b"\n".join([file.text.encode(), bytes(row["undecoded"]), b""])
            file = replace(file, charset=detect_charset(content, file.location.given, options.encoding))
        return replace(file, suspect=None if row["suspect"] is None else file.charset.decode(bytes(row["suspect"])))

    return list(map(checked, files))


def java_encoding(spark: SparkSession, charset: Charset) -> str:
    """Spark 4 knows only a few encodings, unless it is told to take Java's."""
    if charset.name not in ("utf-8", "utf-16", "utf-16le", "utf-16be"):
        switch_on(spark, "spark.sql.legacy.javaCharsets")
    return charset.java_name


def doubts(files: list[TextFile]) -> tuple[str, ...]:
    """One warning for each encoding that was a guess."""
    return tuple({file.charset.name: file.charset.doubt for file in reversed(files) if file.charset.doubt}.values())
