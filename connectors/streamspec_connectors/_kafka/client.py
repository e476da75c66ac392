"""What the admin, consumer and producer clients have in common."""

import socket
from typing import Any

from streamspec.contracts import InputError
from streamspec_connectors._kafka.url import TopicUrl

CONNECT_SECONDS = 5.0
"""How long a broker may take to answer at start-up, when silence is most likely a wrong address."""
PATIENCE_SECONDS = 30.0
"""How long a broker may be away later on. It is enough for the election of a new leader."""


def client_settings(url: TopicUrl) -> dict[str, Any]:
    return {
        "bootstrap_servers": list(url.servers),
        "client_id": "streamspec",
        "bootstrap_timeout_ms": int(2000 * CONNECT_SECONDS),
        "request_timeout_ms": int(500 * PATIENCE_SECONDS),
        "reconnect_backoff_max_ms": 1000,
    }


def check_reachable(url: TopicUrl) -> None:
    """Fail at once, and with the cause, where the client would retry in silence."""
    for server in url.servers:
        host, _, port = server.rpartition(":")
        try:
            socket.create_connection((host.strip("[]"), int(port)), CONNECT_SECONDS).close()
            return
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or str(error)
    raise InputError(
        f"Cannot reach a Kafka broker at {url.cluster} ({cause}). "
        "Check the host and port, and that the broker is running."
    )


def brief(error: BaseException) -> str:
    """A client error in a few words. Its own text can hold a whole request and response."""
    text = str(error)
    return text if len(text) <= 160 and type(error).__name__ in text else type(error).__name__
