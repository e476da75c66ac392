"""Statistics as users write them, `name[:number...]`, matched with their definitions."""

import inspect
import math
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import chain, count
from typing import Any

from streamspec import _plugins
from streamspec._errors import InputError, unknown_statistic
from streamspec._options import Method, Written
from streamspec.contracts import DerivedStatistic, Operator, SpectralSum, Stat, Statistic

ANY_FUNCTION = "function"
"""The name under which an operator offers Σ f(λ) for any f."""
_signature: Callable[[type], inspect.Signature] = cache(inspect.signature)
"""It is cached because statistics are parsed in every epoch of every group."""


@dataclass(frozen=True)
class MethodChoice:
    """What --method allows."""

    operators: Mapping[str, type[Operator]]
    """The operators by name: under `auto` all that are installed, and else one."""
    text: str = "auto"
    variant: str | None = None

    @property
    def named(self) -> type[Operator] | None:
        return None if self.text == "auto" else next(iter(self.operators.values()))


@dataclass(frozen=True)
class Request:
    """The statistics that were asked for, and how each is computed."""

    published: tuple[Stat, ...]
    """The statistics that get a record, in the user's order."""
    estimated: tuple[Stat, ...]
    """The operators' part. It includes what only a derived statistic needs."""
    derived: Mapping[str, DerivedStatistic]
    """The derived statistics, by their text."""

    @property
    def names_nodes(self) -> bool:
        """Whether an answer may name nodes, so that their names have to be kept."""
        definitions = map(definition_of, (*self.published, *self.estimated))
        return any(each and each.names_nodes for each in definitions)


@dataclass(frozen=True)
class _FunctionOf:
    """The f of a spectral sum. It equals that of any other parse of the same text."""

    stat: Stat
    definition: SpectralSum = field(compare=False)

    def __call__(self, x: Any) -> Any:
        return self.definition.f(x)


def choose_methods(method: Method) -> MethodChoice:
    installed = _plugins.operators()
    if isinstance(method, type) and issubclass(method, Operator):
        name = next((name for name, kind in installed.items() if kind is method), method.__name__)
        return MethodChoice({name: method}, name)
    if not isinstance(method, str):
        raise InputError(f"method= takes a name or a subclass of Operator, not {method!r}.")
    if method == "auto":
        return MethodChoice(dict(installed))
    name, colon, variant = method.partition(":")
    if name not in installed:
        raise InputError(f"There is no method {name!r}. Choose auto, {', '.join(installed)}.")
    variants = installed[name].variants
    if colon and not (variants and re.fullmatch(variants, variant)):
        known = "Leave it out, or see docs/methods.md." if variants else "It has none."
        if variants and re.fullmatch(r"[\w|-]+", variants):  # A plain list, unlike a pattern.
            known = f"Choose from {variants.replace('|', ', ')}."
        raise InputError(f"The method {name} has no variant {variant!r}. {known}")
    return MethodChoice({name: installed[name]}, method, variant or None)


def parse_request(written: Written | Iterable[Written], methods: MethodChoice) -> Request:
    """Raises InputError unless the methods can estimate all that is needed."""
    offered = {name for operator in methods.operators.values() for name in operator.stats}
    published: list[Stat] = []
    estimated: list[Stat] = []
    derived: dict[str, DerivedStatistic] = {}
    for stat in _named_apart(dict.fromkeys(map(parse_stat, listed(written)))):
        published.append(stat := _for_operators(stat, offered))
        if isinstance(definition := definition_of(stat), DerivedStatistic):
            derived[stat.text] = definition
            estimated += (_for_operators(parse_stat(need), offered) for need in definition.needs)
        else:
            estimated.append(stat)
    for stat in estimated:
        if stat.name not in offered:
            names = _available(offered) - {ANY_FUNCTION}
            if methods.text == "auto" and stat.name not in _plugins.statistics():
                raise unknown_statistic(stat.name, names)
            raise InputError(
                f"--method {methods.text} offers no statistic {stat.name!r}. "
                f"Choose from {', '.join(sorted(names))}."
            )
    return Request(as_needed(published, derived), as_needed(estimated, derived), derived)


def _named_apart(stats: Collection[Stat]) -> Iterator[Stat]:
    """Functions may share a name, as all lambdas do. The later ones get a number."""
    taken = {stat.text for stat in stats if stat.function is None}
    for stat in stats:
        if stat.function is not None:
            names = chain([stat.text], map(f"{stat.text}#".__add__, map(str, count(2))))
            stat = replace(stat, text=next(name for name in names if name not in taken))
            taken.add(stat.text)
        yield stat


def as_needed(stats: Iterable[Stat], derived: Mapping[str, DerivedStatistic]) -> tuple[Stat, ...]:
    """Each statistic once, with what the derived statistics require of it."""
    fine = {need for each in derived.values() if each.resolves_eigenvalues for need in each.needs}
    return tuple(replace(s, resolves_eigenvalues=s.text in fine) for s in dict.fromkeys(stats))


def of_one_cut(written: Written | Iterable[Written]) -> list[Written]:
    """The statistics that need no earlier epoch. If there is none, what the others need."""
    plain: list[Written] = []
    needs: list[Written] = []
    for each in listed(written):
        definition = definition_of(parse_stat(each))
        if isinstance(definition, DerivedStatistic) and definition.has_history:
            needs += definition.needs
        else:
            plain.append(each)
    return plain or needs


def listed(written: Written | Iterable[Written]) -> Sequence[Written]:
    return [written] if isinstance(written, str | Statistic) or callable(written) else list(written)


def parse_stat(written: Written | Stat) -> Stat:
    if isinstance(written, Stat):
        return written
    if isinstance(written, Statistic) or (
        isinstance(written, type) and issubclass(written, Statistic)
    ):
        raise InputError(
            "A statistic is asked for by the name of its entry point in `streamspec.statistics`. "
            "Without one, give a spectral sum's function itself, as in stats=[numpy.cos]."
        )
    if callable(written):
        name = getattr(written, "__name__", type(written).__name__)
        # A callable object, such as a polynomial, need not be hashable. A partial of it is.
        function = written if isinstance(written, Hashable) else partial(written)
        return Stat(name, ANY_FUNCTION, (), function)
    name, *words = str(written).split(":")
    try:
        stat = Stat(written, name, tuple(map(float, words)))
        if name == ANY_FUNCTION:
            raise ValueError
        if definition_of(stat) is None and not all(map(math.isfinite, stat.arguments)):
            raise ValueError
    except ValueError:
        raise InputError(
            f"The statistic {written!r} is not understood. Write {_usage(name)}."
        ) from None
    return stat


def definition_of(stat: Stat) -> Statistic | None:
    """None for a name that only an operator knows. Numbers that do not fit raise ValueError."""
    kind = _plugins.statistics().get(stat.name)
    if kind is None or stat.function:
        return None
    try:
        _signature(kind).bind(*stat.arguments)
    except TypeError as error:
        raise ValueError(error) from None
    if any(map(math.isnan, stat.arguments)):
        raise ValueError("an argument is not a number")
    return kind(*stat.arguments)


def example_of(name: str) -> Written:
    if name == ANY_FUNCTION:
        return math.cos
    numbers = _plugins.statistics().get(name, Statistic).example
    return ":".join([name, *(f"{number:g}" for number in numbers)])


def _for_operators(stat: Stat, offered: set[str]) -> Stat:
    """A spectral sum that no method knows by name is estimated as the trace of its function."""
    if stat.name in offered or ANY_FUNCTION not in offered:
        return stat
    if isinstance(definition := definition_of(stat), SpectralSum):
        return replace(stat, name=ANY_FUNCTION, function=_FunctionOf(stat, definition))
    return stat


def _available(offered: set[str]) -> set[str]:
    def is_served(kind: type[Statistic]) -> bool:
        if issubclass(kind, DerivedStatistic):
            return all(need.partition(":")[0] in offered for need in kind.needs)
        return issubclass(kind, SpectralSum) and ANY_FUNCTION in offered

    return offered | {name for name, kind in _plugins.statistics().items() if is_served(kind)}


def _usage(name: str) -> str:
    if name == ANY_FUNCTION:
        return "a function itself in Python, as in stats=[numpy.cos]"
    if (kind := _plugins.statistics().get(name)) is None:
        return "a name, then numbers after colons"
    parameters = _signature(kind).parameters.values()
    words = (
        f":{each.name.upper()}" if each.default is each.empty else f"[:{each.name.upper()}]"
        for each in parameters
    )
    return kind.usage or name + ("".join(words) or ", with no number")
