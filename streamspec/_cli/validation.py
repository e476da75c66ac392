"""Typer loads Pydantic to convert a value, which takes a tenth of a short run.

Text and defaults need no conversion, so most commands can do without it.
"""

from functools import partial
from typing import Any, get_type_hints

_TEXT = str, str | None, list[str], list[str] | None


def convert_only_where_needed(command: Any) -> None:
    kinds = get_type_hints(command.callback)
    for parameter in command.get_params(command.context_class(command)):  # These include --help.
        if not hasattr(parameter, "get_runtime_param"):
            continue  # An older Typer has no Pydantic to spare, and needs its lists converted.
        takes_text = kinds.get(parameter.name) in _TEXT
        parameter.process_value = partial(_process, parameter, parameter.process_value, takes_text)


def _process(parameter: Any, convert: Any, takes_text: bool, context: Any, value: Any) -> Any:
    is_default = value is parameter.default and not parameter.required
    if not (is_default or (takes_text and value and isinstance(value, str | list | tuple))):
        return convert(context, value)
    return parameter.callback(context, parameter, value) if parameter.callback else value
