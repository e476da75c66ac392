"""Input text in messages."""

_LONGEST = 60


def shown(text: bytes | str, longest: int = _LONGEST) -> str:
    """The text made short and inert, so that it cannot steer a terminal or forge a log line."""
    whole = text.decode(errors="replace") if isinstance(text, bytes) else text
    return repr(whole[:longest] + "..." if len(whole) > longest else whole)
