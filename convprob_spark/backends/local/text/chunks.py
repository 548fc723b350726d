"""Text files in chunks of whole lines, which threads can parse side by side."""

import codecs
import re
from collections.abc import Callable, Iterator
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.backends.local.files import reading_file
from convprob_spark.backends.local.workers import Workers
from convprob_spark.events.columns.text import matching
from convprob_spark.io.formats.charsets import Charset
from convprob_spark.io.formats.dialect import LONGEST_LINE
from convprob_spark.io.formats.layouts import LineTest, OddLines
from convprob_spark.io.storage.location import Location

CHUNK_BYTES = 4 << 20
_EXAMPLE_BYTES = 10_000


def last_line_end(text: bytes, start: int = 0, end: int | None = None) -> int:
    """Return the position after the last line end, or 0 if there is none."""
    newline = text.rfind(b"\n", start, end)
    return max(newline, text.rfind(b"\r", max(newline, start), end)) + 1


def read_chunks(file: Location, charset: Charset, cut: Callable[[bytes], int] = last_line_end) -> Iterator[bytes]:
    """Yield the file in chunks of UTF-8, perhaps with invalid bytes. ``cut`` finds the end of the last whole record."""
    held = b""
    for content in _utf8_content(file, charset):
        held += content
        if len(content) < CHUNK_BYTES // 8:
            continue
        if end := cut(held) or (len(held) > LONGEST_LINE + CHUNK_BYTES and len(held)):
            yield held[:end]
            held = held[end:]
    if held:
        yield held


def _utf8_content(file: Location, charset: Charset) -> Iterator[bytes]:
    decoder = None if charset.name == "utf-8" else codecs.getincrementaldecoder(charset.name)("replace")
    with reading_file(file), pa.input_stream(str(file)) as stream:
        for index, content in enumerate(iter(partial(stream.read, CHUNK_BYTES), b"")):
            content = content if decoder is None else decoder.decode(content).encode()
            yield content if index else content.removeprefix(codecs.BOM_UTF8)
    if decoder is not None:
        yield decoder.decode(b"", final=True).encode()


def split_lines(text: str) -> list[str]:
    """Split the text at the line ends that Spark knows, and leave out blank lines."""
    return [line for line in re.split("[\r\n]", text) if line.strip(" \t")]


def scan_lines(workers: Workers, files: list[Location], test: LineTest) -> dict[str, OddLines]:
    chunks = ((str(file), chunk) for file in files for chunk in read_chunks(file, Charset("utf-8")))
    by_file: dict[str, dict[str, bytes]] = {}
    for file, examples in workers.map(lambda item: (item[0], _odd_lines(item[1], test)), chunks):
        for kind, line in examples.items():
            known = by_file.setdefault(file, {})
            known[kind] = min(known.get(kind, line), line)
    return {file: OddLines(**examples) for file, examples in by_file.items()}


def _odd_lines(chunk: bytes, test: LineTest) -> dict[str, bytes]:
    """For each field of ``OddLines``, the start of the matching line that sorts first."""
    lines: dict[str, list[bytes]] = {}
    if len(chunk) > LONGEST_LINE:
        lines["too_long"] = [line for line in chunk.splitlines() if len(line) > LONGEST_LINE]
    if not chunk.isascii() and "\ufffd" in chunk.decode(errors="replace"):
        lines["not_utf8"] = [line for line in chunk.splitlines() if "\ufffd" in line.decode(errors="replace")]
    if test.needle.encode() in chunk:
        column = pc.split_pattern(pa.array([chunk.replace(b"\r", b"\n")], pa.binary()), b"\n").flatten()
        lines["matching"] = pc.filter(column, matching(column, test.pattern.replace("*+", "*"))).to_pylist()
    return {kind: min(examples)[:_EXAMPLE_BYTES] for kind, examples in lines.items() if examples}
