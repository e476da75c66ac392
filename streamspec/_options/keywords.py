"""The options as keywords of the public functions."""

import difflib
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar, get_args

from streamspec._options.checked import Options
from streamspec._options.declaration import Scope
from streamspec._options.table import declared

Function = TypeVar("Function", bound=Callable[..., Any])


def options_of(scope: Scope, caller: str, keywords: Mapping[str, Any], **fixed: Any) -> Options:
    """Checks keywords as Python would, had `caller` listed them. None stands for the default."""
    known = [each.name for each, _ in declared(scope)]
    for name in keywords.keys() - known:
        near = difflib.get_close_matches(name, known, 1)
        hint = f". Did you mean {near[0]!r}?" if near else ""
        if any(name == each.name for each, _ in declared(Scope.RUN)):
            hint = ". It is an option of run()."
        raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}{hint}")
    given = {name: value for name, value in keywords.items() if value is not None}
    return Options(**given, **fixed)


def showing_options(scope: Scope) -> Callable[[Function], Function]:
    """Lets `help` and notebooks show each option as a keyword, in place of `**options`."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        own = {n: p for n, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD}
        keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        options = (
            keyword(each.name, default=each.default, annotation=get_args(each.type)[0])
            for each, _ in declared(scope)
            if each.name not in own
        )
        vars(function)["__signature__"] = signature.replace(parameters=[*own.values(), *options])
        return function

    return decorate
