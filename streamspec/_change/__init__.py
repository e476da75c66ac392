"""The statistic `change`. Importing this package loads no numerical library."""

from typing import TYPE_CHECKING, Any

from streamspec._change.sensitivity import DEFAULT_SENSITIVITY, check_sensitivity

if TYPE_CHECKING:
    from streamspec._change.detector import Change

__all__ = ["DEFAULT_SENSITIVITY", "Change", "check_sensitivity"]


def __getattr__(name: str) -> Any:
    if name != "Change":
        raise AttributeError(name)
    from streamspec._change.detector import Change

    return Change
