"""The broker in a container, through testcontainers."""

import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

from tests.broker.access import Access
from tests.broker.handle import VERSION, Broker, free_port, settings


def available():
    try:
        import docker

        with closing(docker.from_env(timeout=5)) as engine:
            return engine.ping()
    except Exception:  # Each kind of missing engine fails in its own way.
        return False


class Process:
    def __init__(self, container):
        self._container = container
        self.start, self.pause, self.resume = container.start, container.pause, container.unpause

    def alive(self):
        self._container.reload()
        return self._container.status in ("created", "running", "paused")

    def stop(self, kill):
        self._container.stop(timeout=0 if kill else 60)

    def log(self):
        return self._container.logs().decode(errors="replace")


@contextmanager
def running(port, secure):
    from testcontainers.core.config import testcontainers_config
    from testcontainers.core.container import DockerContainer

    # The reaper container would publish its port on every interface.
    testcontainers_config.ryuk_disabled = True
    container = DockerContainer(f"apache/kafka:{VERSION}")
    with tempfile.TemporaryDirectory(prefix="streamspec-broker-") as folder:
        access = Access.create(Path(folder)) if secure else None
        # The ports are the same inside, so the advertised addresses also serve the tools run there.
        for number in (port, *(access.ports.values() if access else ())):
            container.ports[str(number)] = ("127.0.0.1", free_port(number))
        controller_port = 9093 if port != 9093 else 9094
        for name, value in settings(port, controller_port, access, listen_on="").items():
            container.with_env(
                "KAFKA_" + name.upper().replace(".", "_").replace("-", "___"), str(value)
            )
        with container:
            inner = container.get_wrapped_container()
            launcher = ["docker", "exec", "-i", inner.id, "/opt/kafka/bin/kafka-run-class.sh"]
            broker = Broker(port, launcher, Process(inner), access)
            broker.wait_until_ready()
            yield broker
