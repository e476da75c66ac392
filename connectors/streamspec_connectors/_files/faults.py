"""What becomes of a bad record in a file: it is rejected, or it stops the read."""

from collections.abc import Callable

from streamspec_connectors._formats.decoded import Decoded
from streamspec_connectors._formats.messages import Messages
from streamspec_connectors._ranges import Parts, numbered


def judged(
    decoded: Decoded,
    bytes_of: Callable[[int], bytes],
    line_of: Callable[[int], int],
    messages: Messages,
    *,
    lenient: bool,
    unit: str = "line",
) -> Parts:
    """Unless `lenient`, all that lies before the first fault, and then its error."""

    def reject(index: int, cause: str) -> tuple[str, bytes]:
        return f"{unit} {line_of(index)}: {cause}", bytes_of(index)

    if lenient or not decoded.faults:
        yield from numbered(decoded, reject)
        return
    index, cause = decoded.faults[0]
    yield from numbered(decoded.before(index), reject)
    raise messages.error(cause, line_of(index), unit)
