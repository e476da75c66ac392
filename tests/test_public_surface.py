"""What users may rely on for good. public_surface.txt may gain lines, and must never lose one."""

import dataclasses
import inspect
import pkgutil
import re
from importlib import import_module
from importlib.metadata import distribution
from pathlib import Path

import typer

from streamspec._cli.commands import app

ROOTS = "streamspec", "streamspec_connectors", "streamspec_operators"
DOCS = Path(__file__).parents[1] / "docs"


def public_modules(name):
    yield (module := import_module(name))
    for found in pkgutil.iter_modules(getattr(module, "__path__", [])):
        if not found.name.startswith("_"):
            yield from public_modules(f"{name}.{found.name}")


def public_names():
    for module in (module for root in ROOTS for module in public_modules(root)):
        yield from ((module, name) for name in getattr(module, "__all__", []))


def members(kind):
    ours = (base for base in kind.__mro__ if base.__module__.startswith(ROOTS))
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_") or name == "__init__")


def parameters(function):
    """Those that can be given by position are numbered, since their order is kept too."""
    named = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, each in enumerate(named):
        yield each.name if each.kind >= each.KEYWORD_ONLY else f"{place}:{each.name}"


def surface():
    for module, name in public_names():
        path, thing = f"{module.__name__}.{name}", getattr(module, name)
        parts = {path: thing}
        if inspect.isclass(thing):
            parts |= {f"{path}.{each}": getattr(thing, each, None) for each in members(thing)}
        for label, part in parts.items():
            if dataclasses.is_dataclass(thing) and label.endswith("__init__"):
                yield from (f"{label}({each})" for each in parameters(part) if ":" in each)
            elif inspect.isfunction(part) or inspect.ismethod(part):
                yield from (label, *(f"{label}({each})" for each in parameters(part)))
            else:
                yield label
    group = typer.main.get_command(app)
    yield from (f"streamspec {flag}" for each in group.params for flag in each.opts)
    for name, command in group.commands.items():
        flags = (flag for each in command.params for flag in each.opts if flag.startswith("-"))
        yield from (f"streamspec {name}", *(f"streamspec {name} {flag}" for flag in flags))
    for entry in distribution("streamspec").entry_points:
        yield f"{entry.group} {entry.name}"
    for extra in distribution("streamspec").metadata.get_all("Provides-Extra"):
        yield f"streamspec[{extra}]"


def test_the_surface_is_the_listed_one():
    assert set(surface()) == set(
        Path(__file__).with_name("public_surface.txt").read_text().splitlines()
    )


def test_every_public_name_and_flag_is_in_the_manual():
    reference = (DOCS / "reference.md").read_text()
    assert not [name for _, name in public_names() if not re.search(rf"`{name}\b", reference)]
    manual = "".join(page.read_text() for page in DOCS.glob("*.md"))
    flags = {line.split()[-1] for line in surface() if " -" in line}
    assert not [flag for flag in flags if not re.search(rf"{flag}(?![\w-])", manual)]
