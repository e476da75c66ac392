"""The broker as a Java process, from jars that Maven resolves once."""

import hashlib
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.broker.handle import POM, Broker, BrokerError, free_port, settings

CACHE = Path(__file__).parents[2] / ".cache"
JARS = CACHE / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
CLUSTER_ID = "c3RyZWFtc3BlYy10ZXN0cw"


def available():
    return bool(shutil.which("java") and (JARS.is_dir() or shutil.which("mvn")))


@contextmanager
def running(port):
    free_port(port)
    _resolve_jars()
    # These flags favour a quick start and a small footprint over peak throughput.
    java = ["java", "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
    java += ["-Djava.net.preferIPv4Stack=true", "-cp", str(JARS / "*")]
    with tempfile.TemporaryDirectory(prefix="streamspec-broker-") as folder:
        config, log = Path(folder, "server.properties"), Path(folder, "broker.log")
        values = settings(port, free_port()) | {"log.dirs": Path(folder, "data").as_posix()}
        config.write_text("".join(f"{name}={value}\n" for name, value in values.items()))
        storage_tool = [*java, "kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", config]
        _run("formatting the broker's storage (it needs Java 17 or later)", storage_tool)
        with log.open("wb") as output:
            process = subprocess.Popen(
                [*java, "-Dlog4j2.level=WARN", "kafka.Kafka", config],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
            )
        try:
            broker = Broker(port, java, alive=lambda: process.poll() is None)
            broker.wait_until_ready(log.read_text)
            yield broker
        finally:
            process.kill()  # The data is thrown away, so an orderly shutdown would gain nothing.
            process.wait()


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
