"""A real Apache Kafka broker on 127.0.0.1, from Docker or from Maven artifacts."""

from tests.broker import container, local
from tests.broker.handle import Broker, BrokerError, free_port

__all__ = ["Broker", "BrokerError", "NoRoute", "running_broker"]


class NoRoute(BrokerError):
    """This machine has no way to run a broker."""


def running_broker(port=None, secure=True):
    """A context manager that yields a `Broker` and removes all its data at the end.

    With `secure`, it also has listeners for TLS and SASL, if the openssl command exists.
    """
    for route in (container, local):
        if route.available():
            return route.running(port or free_port(), secure)
    raise NoRoute("a Kafka broker needs a Docker engine, or Java 17 and Maven; found neither")
