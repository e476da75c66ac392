"""A way into a cluster that fails at once with the cause, where the client retries in silence."""

import socket
import ssl
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from kafka import KafkaAdminClient, errors
from kafka.net import KafkaConnectionManager, KafkaNetClient, NetworkSelector
from kafka.protocol.metadata import MetadataRequest

from streamspec.contracts import InputError, StreamspecError
from streamspec_connectors._kafka import client
from streamspec_connectors._kafka.patience import Outage
from streamspec_connectors._kafka.url import TopicUrl


class Connection:
    """An admin client, and raw requests over its sockets. Any thread may use it."""

    def __init__(self, url: TopicUrl, server: str) -> None:
        settings = client.client_settings(url)
        settings["bootstrap_servers"] = [server]
        _probe_socket(server, settings["ssl_context"])
        self._loop = NetworkSelector(**settings)
        self._manager = KafkaConnectionManager(
            self._loop, **settings, receive_message_max_bytes=1 << 28
        )
        # An admin client that fails to open would leave its own thread and sockets behind.
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            self._loop.start()
            try:
                self._manager.run(self._log_in)
                shared = KafkaNetClient(self._loop, self._manager)
                self.admin = KafkaAdminClient(**settings, kafka_client=lambda **_: shared)
            except errors.KafkaError as error:
                raise refusal(url, server, error) from None
            on_failure.pop_all()

    def close(self) -> None:
        self._loop.stop()
        self._manager.close()
        self._loop.close()

    def exchange(self, requests: Mapping[int, Any]) -> list[Any]:
        """Send each broker its request, all at once, and return the responses."""

        async def gather() -> list[Any]:
            sent = [self._manager.send(request, node) for node, request in requests.items()]
            return [await response for response in sent]

        return list(self._manager.run(gather))

    async def _log_in(self) -> None:
        (node,) = self._manager.cluster.bootstrap_brokers()
        timeout = 1000 * client.CONNECT_SECONDS
        opened = await self._manager.get_connection(
            node.node_id, timeout, refresh_metadata_on_err=False
        )
        # A listener that wants SASL hangs up only at the first real request.
        await opened.send_request(MetadataRequest(topics=[]), timeout)


def connect(url: TopicUrl) -> Connection:
    """Through the first broker that answers. A refusal says more than an outage does."""
    failures: list[StreamspecError] = []
    for server in url.servers:
        try:
            return Connection(url, server)
        except (Outage, InputError) as failure:
            failures.append(failure)
    raise max(failures, key=lambda failure: isinstance(failure, InputError))


def refusal(url: TopicUrl, server: str, error: Exception) -> StreamspecError:
    security = url.security
    if isinstance(error, errors.SaslAuthenticationFailedError):
        return InputError(
            f"The Kafka broker at {server} refused the {security.sasl} login. "
            "Check the username and the password, and that the user exists for this mechanism."
        )
    if isinstance(error, errors.UnsupportedSaslMechanismError | errors.IllegalSaslStateError):
        return InputError(
            f"The Kafka broker at {server} does not offer SASL {security.sasl} on this port. "
            "Check the port and the setting sasl."
        )
    lacking = [
        *([] if security.tls else ["TLS (tls=true)"]),
        *([] if security.sasl else ["a login (sasl=...)"]),
        *(["a client certificate that it trusts (cert_file=...)"] if security.tls else []),
    ]
    return Outage(
        f"{server} does not answer as a Kafka broker ({type(error).__name__})",
        f"Check the port, and whether the listener needs {' or '.join(lacking)}",
    )


def _probe_socket(server: str, context: ssl.SSLContext | None) -> None:
    host, _, port = server.rpartition(":")
    host = host.strip("[]")
    try:
        plain = socket.create_connection((host, int(port)), client.CONNECT_SECONDS)
    except (OSError, UnicodeError) as error:
        raise Outage(
            f"Cannot reach a Kafka broker at {server} ({getattr(error, 'strerror', 0) or error})",
            "Check the host and port, and that the broker is running",
        ) from None
    try:
        with plain:
            if context:
                context.wrap_socket(plain, server_hostname=host.rstrip(".")).close()
    except ssl.SSLCertVerificationError as error:
        raise InputError(
            f"The certificate of the Kafka broker at {server} is not trusted "
            f"({error.verify_message.rstrip('.')}). Name its authority with ca_file=PATH, and use "
            "a host name that the certificate holds."
        ) from None
    except OSError as error:
        raise Outage(
            f"The TLS handshake with {server} failed ({getattr(error, 'reason', 0) or error})",
            "Check that the port is that of a TLS listener, and whether it needs a cert_file",
        ) from None
