"""Errors and warnings that say where in the input they arose."""

import logging

from streamspec.contracts import InputError


class Messages:
    def __init__(self, location: str) -> None:
        self.location = location if location.isprintable() and location else repr(location)

    def error(self, cause: str, line: int | None = None, unit: str = "line") -> InputError:
        return InputError(self._placed(cause, line, unit))

    def warn(self, cause: str, line: int | None = None) -> None:
        logging.getLogger("streamspec").warning("%s", self._placed(cause, line))

    def cannot_read(self, error: OSError) -> str:
        return self._placed(f"cannot be read ({error.strerror or error})", None)

    def _placed(self, cause: str, line: int | None, unit: str = "line") -> str:
        return f"{self.location}{'' if line is None else f', {unit} {line}'}: {cause}."
