"""The Params that the estimator and the model share: the options of a fit, in camelCase."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from pyspark.ml.param import Param, Params

from convprob_spark.options.naming import Naming
from convprob_spark.options.signatures import type_text
from convprob_spark.options.table import ALL_OPTIONS, FIT_OPTIONS, NOWCAST_OPTIONS, RUN_PARAMS, Option
from convprob_spark.settings import DELAY_L2
from convprob_spark.workflows.options import FitOptions

if TYPE_CHECKING:
    from convprob_spark.options.stubs import SharedParams
else:
    SharedParams = Params

_RUN_OPTIONS = [name for name, option in ALL_OPTIONS.items() if option.param in RUN_PARAMS]
NAMING = Naming(
    {name: ALL_OPTIONS[name].param for name in (*FIT_OPTIONS, *NOWCAST_OPTIONS, *_RUN_OPTIONS, "by", "report")}
    | {"input": "dataset", "overwrite": "write().overwrite()"}
)


class NotGiven(float):
    """The default of ``delayL2``. It is a number to callers, but a fit takes it for None, and it is never saved."""


class ConversionParams(SharedParams):
    def __init__(self) -> None:
        super().__init__()
        self._setDefault(**FitOptions().to_params(), delayL2=NotGiven(DELAY_L2))

    def _after_loading(self) -> None:
        """Called once the Params of a saved stage have been set."""

    def _value(self, name: str) -> Any:
        """Return a Param's value, or its default if the value is None."""
        param = self.getParam(name)
        value = self._paramMap.get(param)
        return self._defaultParamMap.get(param) if value is None else value

    def _options(self) -> FitOptions:
        values = {name: self._value(option.param) for name, option in FIT_OPTIONS.items()}
        return FitOptions().updated(**given(values))


def given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if not isinstance(value, NotGiven)}


def param_of(option: Option) -> "Param[Any]":
    text = NAMING.reword(option.help).removesuffix(".")
    return Param(Params._dummy(), option.param, text[0].lower() + text[1:], partial(_checked, option.kind.check))


def _checked(check: Callable[[Any], Any], value: Any) -> Any:
    return value if isinstance(value, NotGiven) else check(value)


def _add_param(option: Option) -> None:
    """Give the stages an option's Param, getter and setter. ``options/stubs.pyi`` shows them to editors."""
    name, text = option.param, NAMING.reword(option.help)
    title, example = name[0].upper() + name[1:], option.default or option.kind.example

    def getter(self: ConversionParams) -> Any:
        return self._value(name)

    def setter(self: ConversionParams, value: Any) -> ConversionParams:
        return self._set(**{name: value})

    setter.__annotations__["value"] = option.kind.python_type
    getter.__doc__ = f"Return ``{name}``. {text}\n\nExamples\n--------\n>>> value = stage.get{title}()"
    setter.__doc__ = (
        f"Set ``{name}``, and return the stage.\n\nParameters\n----------\nvalue : {type_text(option.kind.python_type)}"
        f"\n    {text}\n\nExamples\n--------\n>>> stage = stage.set{title}({example!r})"
    )
    setattr(ConversionParams, name, param_of(option))
    for verb, method in (("get", getter), ("set", setter)):
        method.__name__, method.__qualname__ = verb + title, f"ConversionParams.{verb}{title}"
        setattr(ConversionParams, verb + title, method)


for _name in (*FIT_OPTIONS, *_RUN_OPTIONS):
    if _name != "labels":  # Only the model has it.
        _add_param(ALL_OPTIONS[_name])
