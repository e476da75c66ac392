"""Optional dependencies."""

from importlib.util import find_spec

from streamspec._errors import InputError


def require(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise InputError(f"{purpose} needs {module}. Install it: pip install 'streamspec[{extra}]'")
