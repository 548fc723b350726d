"""What Databricks refuses, as a gate between the tests' Connect client and a real open-source server.

The gate reads each request, so it does not matter through which call a forbidden operation was asked for. The rules
follow Databricks' pages on the limits of serverless compute, of standard access mode, and of row filters.
"""

import re
from pathlib import Path

from google.protobuf.message import Message
from pyspark.errors import AnalysisException

MASKED = "masked"
"""A table with this in its name stands for one that has a row filter or a column mask."""

_FILE_FUNCTIONS = {"input_file_name", "input_file_block_start", "input_file_block_length"}
_CACHING = {"Persist", "Unpersist", "CheckpointCommand", "CacheTable", "UncacheTable", "ClearCache", "RefreshTable"}
_SETTABLE = {
    "spark.databricks.execution.timeout",
    "spark.sql.ansi.enabled",
    "spark.sql.files.maxPartitionBytes",
    "spark.sql.legacy.timeParserPolicy",
    "spark.sql.session.timeZone",
    "spark.sql.shuffle.partitions",
}
_CLIENTS_OWN = r"spark\.(connect|python|sql\.(execution|pyspark|session|timestampType|repl))"
"""The settings that pyspark's client reads for itself."""


class Gate:
    """Unity Catalog's rules always hold. Those of serverless compute hold while ``volume`` is set."""

    def __init__(self, stub):
        self._stub = stub
        self.volume: Path | None = None

    def __getattr__(self, name):
        call = getattr(self._stub, name)

        def checked(request, *arguments, **keywords):
            for part in _parts(request) if isinstance(request, Message) else ():
                if cause := _unity_catalog(part) or (self.volume and _serverless(part, self.volume)):
                    raise AnalysisException(cause)
            return call(request, *arguments, **keywords)

        return checked


def _parts(message):
    yield message
    for field, value in message.ListFields():
        if field.message_type is not None and not field.message_type.GetOptions().map_entry:
            for child in [value] if isinstance(value, Message) else value:
                yield from _parts(child)


def _unity_catalog(part):
    kind = part.DESCRIPTOR.name
    if kind == "UnresolvedFunction" and part.function_name in _FILE_FUNCTIONS:
        return f"[UC_COMMAND_NOT_SUPPORTED] {part.function_name} is refused. Use _metadata."
    asks_history = kind == "SQL" and re.match(rf"(?i)desc\w* history \S*{MASKED}", part.query)
    travels = kind == "NamedTable" and MASKED in part.unparsed_identifier and "AsOf" in " ".join(part.options)
    if asks_history or travels:
        return "[COLUMN_MASKS_FEATURE_NOT_SUPPORTED.TIME_TRAVEL] The table has a column mask."
    return None


def _serverless(part, volume):
    kind = part.DESCRIPTOR.name
    by_sql = kind == "SQL" and re.match(r"(?i)\s*((un)?cache|refresh|clear|set)\b", part.query)
    if kind in _CACHING or by_sql or (kind == "CreateDataFrameViewCommand" and part.is_global):
        return f"[NOT_SUPPORTED_WITH_SERVERLESS] {kind} is refused on serverless compute."
    if hidden := [key for key in _settings(part) if key not in _SETTABLE]:
        return f"[CONFIG_NOT_AVAILABLE] {hidden[0]} is refused on serverless compute."
    paths = part.paths if kind == "DataSource" else [part.path] if kind == "WriteOperation" and part.path else []
    if outside := [path for path in paths if ":/" not in path.removeprefix("file:") and str(volume) not in path]:
        return f"[DBFS_DISABLED] {outside[0]} is neither a Volume nor an external location."
    return None


def _settings(part):
    if not part.DESCRIPTOR.full_name.startswith("spark.connect.ConfigRequest."):
        return []
    keys = [*getattr(part, "keys", ()), *(pair.key for pair in getattr(part, "pairs", ()))]
    return keys if part.DESCRIPTOR.name in ("Set", "Unset") else [k for k in keys if not re.match(_CLIENTS_OWN, k)]
