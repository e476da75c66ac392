"""Errors and warnings say where in the input they arose."""

import logging
from collections.abc import Hashable

from streamspec.contracts import InputError

Warned = dict[str, list[str]]
"""Maps each cause to the first two locations that gave it."""


_MOST_TOPICS = 20_000


class Messages:
    def __init__(self, location: str, warned: Warned | None = None) -> None:
        """The files of one log share `warned`, so that a thousand parts do not say the same."""
        self._warned, self._file = warned, location
        self._raised: set[Hashable] = set()
        self.location = location if location.isprintable() and location else repr(location)

    def error(self, cause: str, line: int | None = None, unit: str = "line") -> InputError:
        return InputError(self._placed(cause, line, unit))

    def warn(self, cause: str, line: int | None = None) -> None:
        if self._warned is not None:
            files = self._warned.setdefault(cause, [self._file])
            if self._file != files[0]:
                if len(files) > 1:
                    return
                files.append(self._file)
                cause += " (not repeated for further files)"
        logging.getLogger("streamspec").warning("%s", self._placed(cause, line))

    def first(self, topic: Hashable) -> bool:
        """Say whether a topic comes up for the first time, so that its warning is given once."""
        if topic in self._raised or len(self._raised) >= _MOST_TOPICS:
            return False
        self._raised.add(topic)
        return True

    def has_raised(self, topic: Hashable) -> bool:
        return topic in self._raised

    def cannot_read(self, error: OSError) -> str:
        return self._placed(f"cannot be read ({error.strerror or error})", None)

    def _placed(self, cause: str, line: int | None, unit: str = "line") -> str:
        return f"{self.location}{'' if line is None else f', {unit} {line}'}: {cause}."


_LONGEST = 60


def shown(text: bytes | str, longest: int = _LONGEST) -> str:
    """Shorten and escape input, so that it cannot steer a terminal or forge a log line."""
    whole = text.decode(errors="replace") if isinstance(text, bytes) else text
    return repr(whole[:longest] + "..." if len(whole) > longest else whole)
