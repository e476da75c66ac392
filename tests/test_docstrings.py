"""Every public name has a docstring, and the examples in them run."""

import doctest
import inspect

import pytest

from tests.test_public_surface import members, public_names

# A type alias can have no docstring of its own.
PUBLIC = {name: getattr(module, name) for module, name in public_names() if name != "Passes"}
WITHOUT_EXAMPLE = {
    *["Answer", "Chunk", "Cost", "Description", "Layout", "Rejected", "StreamspecError"],
    *["DeadLetter", "Derivation", "EpochEntries", "Matrix", "Stat", "Task"],
    *["ReadOptions", "WriteOptions", "Storage", "StoredValues", "OwnRows", "Shards"],
    *["Priorities", "Recovery", "RowSample", "Sparsifier", "RowSums", "prefetch", "require_extra"],
}
"""Records that other examples show or that a plugin is handed, and names for the built-in ones."""


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_a_public_name_has_a_docstring_whose_example_runs(name):
    thing = PUBLIC[name]
    assert thing.__doc__
    assert not thing.__doc__.startswith(f"{name}(")  # A dataclass makes one up.
    fields = getattr(thing, "__annotations__", ())
    for member in set(members(thing) if inspect.isclass(thing) else ()) - {"__init__", *fields}:
        if inspect.isroutine(part := getattr(thing, member, None)) or isinstance(part, property):
            assert inspect.getdoc(part), member

    # An example sees only the name itself, so it imports all else as a user would.
    scope = {"__name__": "__main__", name: thing}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), scope, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert not failed
    assert attempted or name in WITHOUT_EXAMPLE
