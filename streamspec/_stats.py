"""Statistics as users write them: `name[:number...]`."""

import math
import re
from collections.abc import Sequence

from streamspec._errors import InputError
from streamspec._plugins import operators
from streamspec.contracts import Stat

# The statistics that the contract defines: how many arguments each takes, and how it is written.
_FORMS = {
    "schatten": ((1,), "schatten:P with P > 0, such as schatten:4"),
    "logdet": ((0, 1), "logdet or logdet:SHIFT, such as logdet:1"),
    "trace-inverse": ((0, 1), "trace-inverse or trace-inverse:SHIFT, such as trace-inverse:1"),
    "estrada": ((0,), "estrada, with no number"),
    "density": ((0,), "density, with no number"),
}


def default_stats(view: str) -> list[str]:
    logdet = ["logdet:1"] if view.endswith("laplacian") else ["logdet"] if view == "raw" else []
    return ["schatten:4", *logdet, "density"]


def parse_stats(texts: str | Sequence[str], method: str) -> tuple[Stat, ...]:
    """The distinct statistics in `texts`, each of which `method` must offer."""
    methods = operators()
    if method != "auto":
        name, colon, variant = method.partition(":")
        if name not in methods:
            raise InputError(f"There is no method {name!r}. Choose auto, {', '.join(methods)}.")
        methods, variants = {name: methods[name]}, methods[name].variants
        if colon and not (variants and re.fullmatch(variants, variant)):
            known = f"Its variants are {variants}." if variants else "It has none."
            raise InputError(f"The method {name} has no variant {variant!r}. {known}")
    offered = sorted({name for operator in methods.values() for name in operator.stats})
    stats = tuple(map(parse_stat, dict.fromkeys([texts] if isinstance(texts, str) else texts)))
    for stat in stats:
        if stat.name not in offered:
            raise InputError(
                f"--method {method} offers no statistic {stat.name!r}. "
                f"Choose from {', '.join(offered)}."
            )
    return stats


def parse_stat(text: str) -> Stat:
    name, *words = str(text).split(":")
    counts, form = _FORMS.get(name, ((len(words),), "a name, then numbers after colons"))
    try:
        arguments = tuple(map(float, words))
    except ValueError:
        arguments = (math.nan,)
    if (
        len(arguments) not in counts
        or not all(map(math.isfinite, arguments))
        or (name == "schatten" and arguments[0] <= 0)
    ):
        raise InputError(f"The statistic {text!r} is not understood. Write {form}.")
    return Stat(text, name, arguments)
