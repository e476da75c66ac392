"""The broker as a Java process, from jars that Maven resolves once."""

import hashlib
import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.broker.access import Access
from tests.broker.handle import POM, Broker, BrokerError, free_port, settings

CACHE = Path(__file__).parents[2] / ".cache"
JARS = CACHE / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
CLUSTER_ID = "c3RyZWFtc3BlYy10ZXN0cw"


def available():
    return bool(shutil.which("java") and (JARS.is_dir() or shutil.which("mvn")))


class Process:
    def __init__(self, command, log):
        self._command, self._log, self._running = command, log, None

    def alive(self):
        return self._running is not None and self._running.poll() is None

    def start(self):
        with self._log.open("ab") as output:
            self._running = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.STDOUT
            )

    def stop(self, kill):
        if self.alive():
            self._running.send_signal(signal.SIGKILL if kill else signal.SIGTERM)
            self.resume()
            self._running.wait()

    def pause(self):
        self._running.send_signal(signal.SIGSTOP)

    def resume(self):
        self._running.send_signal(signal.SIGCONT)

    def log(self):
        return self._log.read_text(errors="replace")


@contextmanager
def running(port, secure):
    free_port(port)
    _resolve_jars()
    # These flags favour a quick start and a small footprint over peak throughput.
    java = ["java", "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
    java += ["-Djava.net.preferIPv4Stack=true", "-cp", str(JARS / "*")]
    with tempfile.TemporaryDirectory(prefix="streamspec-broker-") as folder:
        config, log = Path(folder, "server.properties"), Path(folder, "broker.log")
        access = Access.create(Path(folder)) if secure else None
        values = settings(port, free_port(), access) | {"log.dirs": Path(folder, "data").as_posix()}
        config.write_text("".join(f"{name}={value}\n" for name, value in values.items()))
        storage_tool = [*java, "kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", config]
        _run("formatting the broker's storage (it needs Java 17 or later)", storage_tool)
        process = Process([*java, "-Dlog4j2.level=WARN", "kafka.Kafka", config], log)
        try:
            broker = Broker(port, java, process, access)
            broker.start()
            yield broker
        finally:
            process.stop(
                kill=True
            )  # The data is thrown away, so an orderly end would gain nothing.


def _resolve_jars():
    if JARS.is_dir():
        return
    CACHE.mkdir(exist_ok=True)
    # The folder appears whole or not at all, even if two runs resolve at once.
    with tempfile.TemporaryDirectory(dir=CACHE) as folder:
        jars = Path(folder, "jars")
        goal = ["dependency:copy-dependencies", f"-DoutputDirectory={jars}"]
        _run("resolving Kafka with Maven", ["mvn", "-B", "-q", "-f", POM, *goal])
        with suppress(OSError):
            jars.rename(JARS)


def _run(step, command):
    done = subprocess.run(list(map(os.fspath, command)), capture_output=True, text=True)
    if done.returncode:
        raise BrokerError(f"{step} failed:\n{(done.stdout + done.stderr)[-3000:]}")
