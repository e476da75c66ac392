"""What both routes share: the broker's settings, and the handle that tests get."""

import socket
import time
import uuid
from contextlib import closing, suppress
from pathlib import Path
from xml.etree import ElementTree

from kafka import KafkaAdminClient
from kafka.errors import KafkaError

POM = Path(__file__).with_name("pom.xml")
VERSION = ElementTree.parse(POM).findtext("{*}properties/{*}kafka.version")


class BrokerError(Exception):
    """The broker could not be started."""


def settings(port, controller_port, listen_on="127.0.0.1"):
    return {
        "process.roles": "broker,controller",
        "node.id": 1,
        "controller.quorum.voters": f"1@127.0.0.1:{controller_port}",
        "controller.listener.names": "CONTROLLER",
        "listeners": f"PLAINTEXT://{listen_on}:{port},CONTROLLER://127.0.0.1:{controller_port}",
        "advertised.listeners": f"PLAINTEXT://127.0.0.1:{port}",
        "offsets.topic.replication.factor": 1,
        "offsets.topic.num.partitions": 1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "transaction.state.log.num.partitions": 1,
        "group.initial.rebalance.delay.ms": 0,
        # Retention and compaction act within seconds, so that tests can see them.
        "log.initial.task.delay.ms": 1000,
        "log.retention.check.interval.ms": 1000,
        "log.cleaner.backoff.ms": 1000,
        "log.cleaner.dedupe.buffer.size": 8 << 20,
    }


def free_port(port=0):
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError as error:
            raise BrokerError(f"cannot use port {port} ({error.strerror}); pick another") from None
        return probe.getsockname()[1]


class Broker:
    def __init__(self, port, launcher, alive):
        self.address = f"127.0.0.1:{port}"
        self.alive = alive
        self._launcher = launcher

    def admin(self):
        """A new admin client, to be used in a `with` statement."""
        return KafkaAdminClient(bootstrap_servers=self.address)

    def unused_url(self):
        """The URL of a topic that does not exist."""
        return f"kafka://{self.address}/topic-{uuid.uuid4().hex[:12]}"

    def topic(self, partitions=1, **configs):
        """The URL of a fresh topic. In a config's name, `_` stands for a dot: `retention_ms=1`."""
        url = self.unused_url()
        configs = {name.replace("_", "."): str(value) for name, value in configs.items()}
        topic = {"num_partitions": partitions, "replication_factor": 1, "configs": configs}
        with self.admin() as admin:
            admin.create_topics({url.rpartition("/")[2]: topic}, wait_for_metadata=True)
        return url

    def tool(self, name, *args):
        """The command line of one of Kafka's own clients, such as `consumer.ConsoleConsumer`."""
        server = () if "--bootstrap-server" in args else ("--bootstrap-server", self.address)
        return [*self._launcher, f"org.apache.kafka.tools.{name}", *server, *map(str, args)]

    def wait_until_ready(self, read_log):
        deadline = time.monotonic() + 120
        while self.alive() and time.monotonic() < deadline:
            with suppress(KafkaError, OSError):
                socket.create_connection(self.address.split(":"), 1).close()
                with closing(self.admin()):  # A client opens only once it has a metadata reply.
                    return
            time.sleep(0.2)
        raise BrokerError(f"the broker did not start. Its log ends:\n{read_log()[-3000:]}")
