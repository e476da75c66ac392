"""The parameters of the commands, most of them made from the declarations in `Options`."""

import inspect
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import wraps
from typing import Annotated, Any

import typer

from streamspec._cli.config import load_config
from streamspec._entry_points import installed
from streamspec._errors import unknown_statistic
from streamspec._options import Options, Scope, declared
from streamspec._options.declaration import OUTPUT

Command = Callable[..., None]
_COMPLETIONS = {
    "stats": lambda: sorted(installed("statistics").names),
    "method": lambda: ["auto", *sorted(installed("operators").names)],
}


def option(panel: str, metavar: str, text: str, *flags: str, **keywords: Any) -> Any:
    """An option of a command's own, which --help shows in that panel."""
    return typer.Option(*flags, metavar=metavar, help=text, rich_help_panel=panel, **keywords)


Source = Annotated[
    list[str], typer.Argument(metavar="SOURCE", help="Paths, - or kafka://host:port/topic.")
]
Config = Annotated[
    str | None,
    typer.Option(
        metavar="FILE",
        help="Read options from this TOML file.",
        callback=load_config,
        is_eager=True,
    ),
]
To = Annotated[
    list[str] | None,
    option(
        OUTPUT,
        "SINK",
        "A .jsonl path, a kafka:// URL, or an https:// webhook for alerts. Repeats. "
        "Default: standard output.",
    ),
]
ToFormat = Annotated[
    str | None, option(OUTPUT, "FORMAT", "How a topic's records are written: json or msgpack.")
]
Json = Annotated[bool, option(OUTPUT, "", "Print one JSON record a line.", "--json")]


def location_of(sources: Sequence[str]) -> str | list[str]:
    """What a connector is given. Only files can be several."""
    return sources[0] if len(sources) == 1 else list(sources)


def with_options(scope: Scope, **fixed: Any) -> Callable[[Command], Command]:
    """Gives a command the options of `scope`, which it receives as its parameter `options`.

    A parameter of the command's own replaces the option of its name, to show other help.
    """

    def decorate(command: Command) -> Command:
        own = dict(inspect.signature(command).parameters)
        del own["options"]
        shared = _parameters(scope)

        @wraps(command)
        def with_values(**values: Any) -> None:
            options = Options(**{name: values[name] for name in shared}, **fixed)
            _refuse_unknown_statistics(values.get("stats") or ())
            command(options=options, **{name: values[name] for name in own})

        everything = [
            parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for parameter in (shared | own).values()
        ]
        vars(with_values)["__signature__"] = inspect.Signature(everything)
        with_values.__annotations__ = {each.name: each.annotation for each in everything}
        return with_values

    return decorate


def _parameters(scope: Scope) -> dict[str, inspect.Parameter]:
    parameters = {}
    for field, shown in declared(scope):
        info = typer.Option(
            shown.flag,
            metavar=shown.metavar,
            help=shown.help,
            rich_help_panel=shown.panel,
            autocompletion=_COMPLETIONS.get(field.name) or _offering(shown.choices),
        )
        kind = shown.typed_as | None if field.default is None else shown.typed_as
        parameters[field.name] = inspect.Parameter(
            field.name,
            inspect.Parameter.KEYWORD_ONLY,
            default=field.default,
            annotation=Annotated[kind, info],
        )
    return parameters


def _offering(words: Collection[str]) -> Callable[[], Collection[str]] | None:
    return (lambda: words) if words else None


def _refuse_unknown_statistics(stats: Iterable[str]) -> None:
    """A typo need not wait for the numerical libraries, unless a plugin's method may know it."""
    for name in (stat.partition(":")[0] for stat in stats):
        if name not in (known := installed("statistics").names) and all(
            each.module.startswith("streamspec_operators.") for each in installed("operators")
        ):
            raise unknown_statistic(name, known)
