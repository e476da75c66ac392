"""Turns records into incidents, each with a post when it opens and one when it ends."""

import hashlib
import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from streamspec.contracts import Estimate, Sink
from streamspec_connectors._webhook import messages
from streamspec_connectors._webhook.endpoint import Endpoint
from streamspec_connectors._webhook.journal import Journal
from streamspec_connectors._webhook.sender import Sender

log = logging.getLogger("streamspec")
MAX_WAITING_POSTS = 25_000
_IDENTITY = "job", "group", "stat", "matrix", "epoch", "window_end", "cut", "rows", "nnz"
"""The fields of an incident's first record that make its id. A replay gives the same again."""


class WebhookSink(Sink):
    """An epoch that is written again, as after a crash, changes nothing."""

    public_name = "the webhook"

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._path: Path | None = None
        self._started: tuple[Journal, Sender] | None = None
        self._open: dict[str, dict[str, Any]] = {}
        self._written = self._warned_of_dropping = False

    def use_state(self, path: Path) -> None:
        self._path = path
        self._start()

    def write(self, estimates: Sequence[Estimate]) -> None:
        journal, sender = self._started or self._start()
        if not self._written and all(e.alert is None and e.stat != "change" for e in estimates):
            log.warning("A webhook gets only alerts. Add --stat change, which raises them.")
        self._written = True
        with journal.transaction():
            for estimate in estimates:
                if estimate.alert or self._open:
                    self._take(journal, estimate)
        sender.wake()

    def close(self) -> None:
        if self._started is None:
            return
        (journal, sender), self._started = self._started, None
        try:
            sender.finish()
            with journal.transaction():
                waiting = journal.count_posts()
        finally:
            journal.close()
        if waiting:
            fate = "The next run sends them." if self._path else "With --state they would be kept."
            log.warning("The job ends with posts that the webhook lacks: %d. %s", waiting, fate)

    def _start(self) -> tuple[Journal, Sender]:
        journal = Journal(self._path)
        with journal.transaction():
            self._open = journal.incidents()
        self._started = journal, Sender(self._endpoint, journal)
        return self._started

    def _take(self, journal: Journal, estimate: Estimate) -> None:
        subject = json.dumps([estimate.job, estimate.group, estimate.stat])
        if (incident := self._open.get(subject)) is None and not estimate.alert:
            return
        record = estimate.to_dict()
        if incident is None:
            incident = self._open[subject] = _incident_from(record)
            self._post(journal, "opened", incident, messages.opened(record), record)
        elif estimate.alert and estimate.epoch != incident["seen"]:
            scores = (each for each in (incident["peak"], estimate.value) if each is not None)
            incident |= {"epochs": incident["epochs"] + 1, "peak": max(scores, default=None)}
        # A group without updates is forgotten, so no later record would end its incident.
        emptied = estimate.group is not None and estimate.updates == 0
        quiet = estimate.alert is False and estimate.status not in ("undefined", "failed")
        if emptied or quiet:
            journal.drop_incident(subject)
            text = messages.ended(record, self._open.pop(subject), emptied=emptied)
            self._post(journal, "ended", incident, text, record)
        elif estimate.alert:
            incident["seen"] = estimate.epoch
            journal.keep_incident(subject, incident)

    def _post(
        self,
        journal: Journal,
        event: str,
        incident: dict[str, Any],
        text: str,
        record: dict[str, Any],
    ) -> None:
        body = {"text": text, "event": event, "incident": incident["id"], **record}
        key = f"{incident['id']}-{event}"
        dropped = journal.add_post(key, json.dumps(body).encode(), MAX_WAITING_POSTS)
        if dropped and not self._warned_of_dropping:
            log.warning(
                f"{MAX_WAITING_POSTS:,} posts wait for the webhook. The oldest are dropped."
            )
        self._warned_of_dropping = bool(dropped)


def _incident_from(record: dict[str, Any]) -> dict[str, Any]:
    identity = json.dumps([record[name] for name in _IDENTITY], sort_keys=True)
    return {
        "id": hashlib.sha256(identity.encode()).hexdigest()[:32],
        "epoch": record["epoch"],
        "window_end": record["window_end"],
        "epochs": 1,
        "peak": record["value"],
    }
