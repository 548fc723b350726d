"""The covariates that a new fit takes from a log."""

from functools import partial

import pyarrow as pa

from convprob_spark.backends.table import Table, map_batches
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.columns.covariates import CovariateReader, vector_field, vector_names
from convprob_spark.events.columns.names import matches
from convprob_spark.events.columns.raw import HISTORY, VECTOR, Columns, vector_sizes
from convprob_spark.events.spec import LogSpec

MAX_NUMBERS = 2000


def name_columns(clicks: Table, spec: LogSpec) -> Columns:
    """Return the covariates that a spec names, after checking their number and their names."""
    features = () if spec.features is None else _feature_names(clicks, spec.features)
    if len(spec.numeric) + len(features) > MAX_NUMBERS:
        raise InputError(
            f"There are {len(spec.numeric) + len(features):,} numeric covariates, and the limit is "
            f"{MAX_NUMBERS:,}. Pass categories unencoded, in --categorical, where there is room for millions."
        )
    columns = Columns(spec.numeric, spec.categorical, features)
    if spec.user is None:
        return columns
    if clashes := [name for name in spec.numeric + spec.categorical if matches(HISTORY, name)]:
        raise InputError(f"--user adds {listing(clashes)} itself. Leave that out of --numeric and --categorical.")
    if matches([spec.conversion], spec.user) and spec.key is None:
        raise InputError(f"Column {quote(spec.user)} is the conversion, so it cannot also be --user. Name it once.")
    return columns.with_history()


def _feature_names(clicks: Table, name: str) -> tuple[str, ...]:
    """The names that earlier Pipeline stages gave to the Vector's entries, or else their positions."""
    field = vector_field(clicks.schema, name)
    size, known = vector_names(field)
    if size is None:
        reader = CovariateReader({}, {}, field)
        sizes = map_batches(clicks.select(reader.inputs), partial(_sizes, reader)).first(1)
        if not sizes:
            raise InputError(f"featuresCol: column {quote(name)} holds no vectors. Check the stages before this one.")
        size = int(sizes[0])
    return tuple(known.get(j) or f"{name}[{j}]" for j in range(size))


def _sizes(reader: CovariateReader, batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.record_batch([pa.array(vector_sizes(reader.read(batch)[VECTOR].drop_null())).cast(pa.string())], ["size"])
