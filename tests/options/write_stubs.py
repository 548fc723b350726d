"""Write ``options/stubs.pyi``, which shows editors and type checkers the arguments and Params made from the table."""

import inspect
import textwrap
from pathlib import Path

from convprob_spark import ConversionEstimator, ConversionModel, Model, fit, options
from convprob_spark.options.signatures import type_text

STUBS = Path(options.__file__).with_name("stubs.pyi")
HEAD = '''"""Written by tests/options/write_stubs.py from table.py, for editors and type checkers. Do not edit."""

from collections.abc import Callable, Sequence
from datetime import date, timedelta
from os import PathLike
from typing import Any, TypedDict, TypeVar

from pyspark.ml.param import Param, Params

_P = TypeVar("_P")
_members: tuple[Param[Any], Callable[[Any], Any], Callable[[_P, Any], _P]]
'''


def options_of(function):
    """The lines that declare what a function takes through ``**options``."""
    own = inspect.signature(function.__wrapped__).parameters
    taken = inspect.signature(function).parameters
    return [f"{name}: {type_text(each.annotation)}" for name, each in taken.items() if name not in own]


def stubs():
    functions = {"Fit": fit, "Score": Model.score, "Nowcast": Model.nowcast}
    lines = {name: options_of(function) for name, function in functions.items()}
    shared = [line for line in lines["Score"] if all(line in each for each in lines.values())]
    classes = {"_Shared(TypedDict, total=False)": shared}
    for name in lines:
        classes[f"{name}Arguments(_Shared, total=False)"] = [line for line in lines[name] if line not in shared]
    classes["StageNowcastArguments(TypedDict, total=False)"] = options_of(ConversionModel.nowcast)
    classes["EstimatorArguments(TypedDict, total=False)"] = options_of(ConversionEstimator.__init__)
    titles = {param.name: param.name[0].upper() + param.name[1:] for param in ConversionEstimator().params}
    classes["SharedParams(Params)"] = [f"{name}, get{title}, set{title} = _members" for name, title in titles.items()]
    return HEAD + "".join(
        f"\nclass {name}:\n" + textwrap.indent("\n".join(body), "    ") + "\n" for name, body in classes.items()
    )


if __name__ == "__main__":
    STUBS.write_text(stubs())
