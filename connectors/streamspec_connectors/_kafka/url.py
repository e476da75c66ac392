"""kafka://host:port[,host:port]/topic"""

import re
from dataclasses import dataclass

from streamspec.contracts import InputError

_SCHEME = "kafka://"
_SERVER = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9._-]+):([0-9]{1,5})")
_TOPIC = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")


@dataclass(frozen=True)
class TopicUrl:
    servers: tuple[str, ...]
    topic: str

    @property
    def cluster(self) -> str:
        return ",".join(self.servers)


def parse_url(location: object) -> TopicUrl | None:
    """None if `location` is not meant for Kafka at all."""
    if not isinstance(location, str) or not location.lower().startswith(_SCHEME):
        return None
    cluster, _, topic = location[len(_SCHEME) :].partition("/")
    servers = tuple(cluster.split(","))
    # The messages do not repeat the URL, because a wrong one may hold a password.
    if not all((match := _SERVER.fullmatch(s)) and 0 < int(match[2]) < 65536 for s in servers):
        problem = "needs each broker as host:port, with no user name"
    elif not _TOPIC.fullmatch(topic):
        problem = "must end in a topic name of letters, digits, '.', '_' and '-'"
    else:
        return TopicUrl(servers, topic)
    raise InputError(f"A Kafka URL {problem}. Write it as kafka://host:port[,host:port]/topic.")
