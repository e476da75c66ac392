"""kafka://host:port[,host:port]/topic[?setting=value&...]"""

import os
import re
from dataclasses import dataclass
from urllib.parse import unquote

from streamspec.contracts import InputError
from streamspec_connectors._kafka.security import PREFIX, SETTINGS, Security

_SERVER = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9._-]+):([0-9]{1,5})")
_TOPIC = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")
_NAMES = (*SETTINGS, "client")


@dataclass(frozen=True)
class TopicUrl:
    servers: tuple[str, ...]
    topic: str
    security: Security
    client: str | None
    """The library that a source fetches with, if the user chose one."""

    @property
    def cluster(self) -> str:
        return ",".join(self.servers)

    def __str__(self) -> str:
        return f"the topic {self.topic} at {self.cluster}"


def parse_url(location: str) -> TopicUrl:
    """No message repeats a part of a wrong URL, because it may hold a password."""
    place, _, query = location.partition("://")[2].partition("?")
    cluster, _, topic = place.partition("/")
    servers = tuple(cluster.split(","))
    if not all((match := _SERVER.fullmatch(s)) and 0 < int(match[2]) < 65536 for s in servers):
        problem = "needs each broker as host:port, with no user name"
    elif not _TOPIC.fullmatch(topic):
        problem = "must end in a topic name of letters, digits, '.', '_' and '-'"
    else:
        settings = _settings(query)
        if (client := settings.pop("client", None)) not in (None, "kafka-python", "rdkafka"):
            raise InputError("The Kafka setting client must be kafka-python or rdkafka.")
        return TopicUrl(servers, topic, Security.of(settings), client)
    raise InputError(f"A Kafka URL {problem}. Write it as kafka://host:port[,host:port]/topic.")


def _settings(query: str) -> dict[str, str]:
    """The settings of the environment, overridden by the URL's. An empty value unsets one."""
    settings = {name: os.environ.get(PREFIX + name.upper(), "") for name in _NAMES}
    for pair in filter(None, query.split("&")):
        name, equals, value = pair.partition("=")
        if name not in settings and re.search("pass|secret|jaas|token$", name.lower()):
            raise InputError(
                "A Kafka URL must not hold a password or a token, since others can see a command "
                f"line. Set {PREFIX}PASSWORD or {PREFIX}TOKEN, or name a file with "
                "password_file=PATH or token_file=PATH."
            )
        if name not in settings or not equals:
            raise InputError(
                "A Kafka URL has a setting that is unknown or lacks a value. "
                f"Write ?name=value&name=value, with names from: {', '.join(_NAMES)}."
            )
        settings[name] = unquote(value)
    return {name: value for name, value in settings.items() if value}
