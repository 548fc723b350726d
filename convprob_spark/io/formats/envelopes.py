"""A saved response of an API: one JSON object, with the records in a list under a name like ``results``."""

import json
import re
from typing import Any

from convprob_spark.events.nested.names import key_and_value
from convprob_spark.io.formats.dialect import LONGEST_LINE
from convprob_spark.io.storage.location import Location

_NAMES = "records|results|data|value|rows|elements|events|leads|deals|contacts|customers|orders|checkouts"
_LIST = re.compile(rf'"({_NAMES})"\s*:\s*\[\s*\{{'.encode())
_TIME_NAME = re.compile(r"(?i:time|date|click)|(_at|At|^at|^ts)$")


def is_envelope(file: Location) -> bool:
    """Whether a file is a saved API response. It is read whole only if it does not look like JSON Lines."""
    for size in (1 << 16, LONGEST_LINE + 1):
        head = file.head(size).removeprefix(b"\xef\xbb\xbf").lstrip()
        if not head.startswith(b"{") or b"\n{" in head or not _LIST.search(head):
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
    lists = [value for name, value in whole.items() if re.fullmatch(_NAMES, name) and isinstance(value, list)]
    if len(lists) != 1 or not all(isinstance(entry, dict) for entry in lists[0]):
        return None
    is_key_value = any(len(entry) == 2 and key_and_value(list(entry)) for entry in lists[0][:1])
    return None if is_key_value else lists[0]
