"""/metrics and /healthz of a running job."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence

from streamspec._monitor.metrics import Metrics
from streamspec._monitor.pulse import Pulse
from streamspec._monitor.records import Reading
from streamspec._monitor.server import METRICS_TYPE, Reply, Server
from streamspec.contracts import Estimate, Sink


class MetricsSink(Sink):
    """Serves the latest estimates until it is closed. Port 0 takes a free one."""

    def __init__(self, host: str, port: int) -> None:
        self._pulses: dict[str, Pulse] = defaultdict(Pulse)
        self._lock = threading.Lock()
        self.server = Server(host, port, {"/metrics": self._metrics, "/healthz": self._health})
        logging.getLogger("streamspec").info("Metrics are at %s/metrics", self.server.url)

    def write(self, estimates: Sequence[Estimate]) -> None:
        with self._lock:
            for reading in filter(None, (Reading.of(e.to_dict()) for e in estimates)):
                self._pulses[reading.job].add(reading, time.time())

    def close(self) -> None:
        self.server.close()

    def _metrics(self, query: Mapping[str, str]) -> Reply:
        with self._lock:
            return Reply(Metrics(self._pulses, time.time(), {}).text(), METRICS_TYPE)

    def _health(self, query: Mapping[str, str]) -> Reply:
        """A quiet input is no fault of the job, and a restart would not mend it: so always 200."""
        with self._lock:
            jobs = {job: pulse.health(time.time()) for job, pulse in self._pulses.items()}
        return Reply.of_json({"status": "ok", "jobs": jobs})
