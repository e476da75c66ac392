"""A dead letter as one record, or in parts where the topic's size limit would refuse it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from streamspec.contracts import DeadLetter
from streamspec_connectors._kafka.encodings import Encoder

_BYTES_FOR_NUMBERING = 48
_LEAST_DATA = 48


def encoded_parts(letter: DeadLetter, encode: Encoder, room: int) -> list[bytes]:
    """Each part is a whole letter with a piece of the data, and the fields `part` and `parts`."""
    if len(whole := encode(letter.to_dict())) <= room:
        return [whole]
    # JSON can take 12 bytes for a character.
    if len(letter.cause) > (longest := room // 24):
        letter = replace(letter, cause=letter.cause[:longest] + "...")
    room -= len(encode(replace(letter, data=b"").to_dict())) + _BYTES_FOR_NUMBERING
    step = max(_LEAST_DATA, room // 4 * 3)  # A multiple of 3, so the base64 texts join as they are.
    starts = range(0, len(letter.data) or 1, step)
    pieces = (replace(letter, data=letter.data[low : low + step]).to_dict() for low in starts)
    return [encode(piece | {"part": n, "parts": len(starts)}) for n, piece in enumerate(pieces, 1)]


def rejoined(records: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """The same records, with the parts of each letter as one again."""
    pieces: dict[str, str] = {}
    for record in records:
        if not ({"part", "parts"} <= record.keys() and isinstance(record.get("data"), str)):
            yield record
            continue
        letter = repr([record.get(name) for name in ("job", "partition", "offset")])
        record["data"] = pieces.pop(letter, "") + record["data"]
        if record.pop("part") == record.pop("parts"):
            yield record
        else:
            pieces[letter] = record["data"]
