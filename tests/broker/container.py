"""The broker in a container, through testcontainers."""

from contextlib import closing, contextmanager

from tests.broker.handle import VERSION, Broker, free_port, settings


def available():
    try:
        import docker

        with closing(docker.from_env(timeout=5)) as engine:
            return engine.ping()
    except Exception:  # Each kind of missing engine fails in its own way.
        return False


@contextmanager
def running(port):
    from testcontainers.core.config import testcontainers_config
    from testcontainers.core.container import DockerContainer

    # The reaper container would publish its port on every interface.
    testcontainers_config.ryuk_disabled = True
    container = DockerContainer(f"apache/kafka:{VERSION}")
    # The port is the same inside, so the advertised address also serves the tools run there.
    container.ports[str(port)] = ("127.0.0.1", free_port(port))
    controller_port = 9093 if port != 9093 else 9094
    for name, value in settings(port, controller_port, listen_on="").items():
        container.with_env("KAFKA_" + name.upper().replace(".", "_"), str(value))
    with container:
        inner = container.get_wrapped_container()

        def alive():
            inner.reload()
            return inner.status in ("created", "running")

        launcher = ["docker", "exec", "-i", inner.id, "/opt/kafka/bin/kafka-run-class.sh"]
        broker = Broker(port, launcher, alive)
        broker.wait_until_ready(lambda: inner.logs().decode(errors="replace"))
        yield broker
