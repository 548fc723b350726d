"""Text that a spreadsheet will show, and not run."""

import re

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog import rules
from convprob_spark.clicklog.names import column

# Where a cell may start: many locales split a CSV line at semicolons, and some readers at any tab or line break.
_FORMULA = rf"""(^|[;\t\r\n])(?!{rules.NUMBER}$)(?=[\s"]*[-=+@＝＋－＠])"""


def without_formulas(frame: DataFrame) -> DataFrame:
    """An apostrophe goes before any heading or text that would start a formula. Plain numbers stay as they are."""

    def safe(field: T.StructField) -> Column:
        value = column(field.name)
        shown = F.regexp_replace(value, _FORMULA, "$1'") if isinstance(field.dataType, T.StringType) else value
        return shown.alias(re.sub(_FORMULA, r"\1'", field.name))

    return frame.select(*map(safe, frame.schema))
