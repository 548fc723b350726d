"""Options as the keyword arguments of a Python function."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar, cast

from convprob_spark.options.naming import Naming
from convprob_spark.options.table import ALL_OPTIONS, Option

F = TypeVar("F", bound=Callable[..., Any])


def with_options(naming: Naming, names: Iterable[str] = (), *, unset: bool = False) -> Callable[[F], F]:
    """Return a decorator that spells out a function's ``**options`` as the options ``names``.

    They appear in the signature, and no other keyword is accepted. The function gets only those that were passed.
    With ``unset`` every default is None, as for Params. Each option in the signature that the docstring does not
    describe is added to its list of parameters, which must come just before its Returns or Examples.
    """

    def decorate(function: F) -> F:
        declared = inspect.signature(function)
        own = {name: each for name, each in declared.parameters.items() if each.kind is not each.VAR_KEYWORD}
        added = [_parameter(naming.names[name], ALL_OPTIONS[name], unset) for name in names]
        signature = declared.replace(parameters=[*own.values(), *(each for each in added if each.name not in own)])

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            if unknown := [name for name in keywords if name not in signature.parameters]:
                raise TypeError(f"{function.__qualname__}() got an unexpected keyword argument {unknown[0]!r}")
            return function(*arguments, **keywords)

        call.__signature__ = signature  # type: ignore[attr-defined]
        call.__annotations__ = {each.name: each.annotation for each in added} | function.__annotations__
        call.__annotations__.pop("options", None)
        call.__doc__ = _with_parameters(inspect.getdoc(function) or "", signature, naming)
        return cast(F, call)

    return decorate


def type_text(annotation: Any) -> str:
    """Return a type as it is written in source, without the names of modules."""
    return re.sub(r"(\w+\.)+|'", "", inspect.formatannotation(annotation))


def _parameter(name: str, option: Option, unset: bool) -> inspect.Parameter:
    default = None if unset else option.call_default
    annotation = option.kind.python_type if default is not None else option.kind.python_type | None
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _with_parameters(doc: str, signature: inspect.Signature, naming: Naming) -> str:
    options, entries = {naming.names.get(name): option for name, option in ALL_OPTIONS.items()}, ""
    for name, parameter in signature.parameters.items():
        if (option := options.get(name)) and not re.search(rf"^{name} :", doc, re.MULTILINE):
            default = f", default {option.call_default!r}" if option.call_default else ""
            text = textwrap.fill(naming.reword(option.help), 100, initial_indent="    ", subsequent_indent="    ")
            entries += f"\n{name} : {type_text(parameter.annotation)}{default}\n{text}"
    return re.sub(r"(?=\n\n(Returns|Examples)\n-)", lambda _: entries, doc, count=1)
