"""The webhook sink, against a receiver on this machine."""

import json
import re
import signal
import subprocess
import threading
import time
from contextlib import closing, contextmanager
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from benchmarks.block_streams import BlockStream, Model
from streamspec import InputError, StreamspecError
from streamspec._plugins import open_sink
from streamspec.contracts import WriteOptions
from streamspec_connectors._webhook import endpoint, sender
from streamspec_connectors._webhook import sink as sinks
from tests.command import STREAMSPEC, records, run
from tests.monitor.feeds import estimate, eventually

SECRET = "T0KEN-s3cret"


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        status, headers = server.replies.pop(0) if server.replies else (server.usual, {})
        post = {"path": self.path, "code": status, "time": time.monotonic(), **self.headers}
        server.posts.append(post | json.loads(body))
        server.awake.wait()
        self.send_response(status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()

    def do_GET(self):
        self.server.posts.append({"path": self.path})

    def log_message(self, *arguments):
        pass


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setattr(sender, "FIRST_PAUSE_SECONDS", 0.01)
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.posts, server.replies, server.usual, server.awake = [], [], 200, threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/{SECRET}"
        server.awake.set()
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.awake.set()
        server.shutdown()


@contextmanager
def sink_for(url, state=None):
    with closing(open_sink(url, WriteOptions())) as sink:
        if state:
            sink.use_state(state)
        yield sink


def write(sink, alerts, first=0, **fields):
    for epoch, alert in enumerate(alerts, first):
        value = {True: 2.0 + epoch, False: 0.5, None: None}[alert]
        sink.write([estimate(epoch), estimate(epoch, "change", alert=alert, value=value, **fields)])


def events(hook):
    return [(post["event"], post["epoch"]) for post in hook.posts]


def test_an_incident_has_one_post_when_it_opens_and_one_when_it_ends(hook):
    why = {"cause": "Traffic of db1 vanished.", "nodes": [{"id": "db1", "score": 0.9}]}
    with sink_for(hook.url.replace("//", "//me:p%40ss@") + "?a=b") as sink:
        write(sink, [None, False, True, True, None, True, False, False, True], **why)
    assert events(hook) == [("opened", 2), ("ended", 6), ("opened", 8)]
    opened, ended, another = hook.posts
    assert opened.items() >= estimate(2, "change", alert=True, value=4.0, **why).to_dict().items()
    assert opened["text"] == (
        "Alert in job `calls`, at 2026-01-01 02:00:00 UTC: 4 times the limit.\n"
        "Traffic of db1 vanished.\nNodes: `db1`"
    )
    assert ended["text"].endswith(
        "02:00:00 UTC and alerted in 3 epochs, at up to 7 times the limit."
    )
    assert opened["incident"] == ended["incident"] != another["incident"]
    assert len({post["Idempotency-Key"] for post in hook.posts}) == 3
    assert (opened["path"], opened["Authorization"]) == (f"/{SECRET}?a=b", "Basic bWU6cEBzcw==")


def test_the_end_of_alerts_does_not_read_as_a_recovery_while_the_change_goes_on(hook):
    with sink_for(hook.url) as sink:
        write(sink, [True, False], reason="an earlier change goes on")
    assert "UTC. But an earlier change goes on. The incident" in hook.posts[1]["text"]


@pytest.mark.parametrize("status", ["undefined", "failed"])
def test_an_epoch_without_a_verdict_ends_no_incident(hook, status):
    with sink_for(hook.url) as sink:
        write(sink, [True])
        sink.write([estimate(1, "change", status=status, value=None, alert=False)])
        write(sink, [True, False], 2)
    assert events(hook) == [("opened", 0), ("ended", 3)]


def test_each_group_has_its_own_incidents_and_one_that_is_forgotten_ends_its_own(hook):
    alerts = {"a": [True, True, False, False], "b": [False, True, True, True], "gone": [True, None]}
    with sink_for(hook.url) as sink:
        for epoch in range(4):
            for group in (group for group in alerts if epoch < len(alerts[group])):
                alert = alerts[group][epoch]
                write(sink, [alert], epoch, group=group, updates=0 if alert is None else 9)
    found = [f"{post['group']} {post['event']}" for post in hook.posts]
    assert found == ["a opened", "gone opened", "b opened", "gone ended", "a ended"]
    assert len({post["Idempotency-Key"] for post in hook.posts}) == 5


def test_no_name_becomes_markup_a_link_or_a_mention(hook):
    names = [
        "<!channel> <@U1>",
        "@here @bob",
        "` *x* _y_ ~z~",
        "[a](http://b.example)",
        "a\n#b :x:",
    ]
    nodes = [{"id": name, "score": 1.0} for name in names]
    with sink_for(hook.url) as sink:
        write(sink, [True], job=names[0], group=names[2], nodes=nodes, cause=" and ".join(names))
    (post,) = hook.posts
    assert post["nodes"] == nodes
    assert post["text"].count("\n") == 2
    assert not re.search(r"[<>]|@\w", post["text"])
    assert not re.search(r"[`*_~@#\[\]]|://|:x:", re.sub(r"`[^`\n]+`", "", post["text"]))


def test_a_post_is_tried_again_in_order_with_its_key_and_when_the_receiver_says(hook, caplog):
    hook.replies = [(500, {}), (429, {"Retry-After": "1"}), (503, {"Retry-After": "soon"})]
    with sink_for(hook.url) as sink:
        write(sink, [True, False])
    assert events(hook) == [("opened", 0)] * 4 + [("ended", 1)]
    assert len({post["Idempotency-Key"] for post in hook.posts[:4]}) == 1
    assert hook.posts[2]["time"] - hook.posts[1]["time"] >= 1
    assert caplog.text.count("is tried again") == 1


def test_retry_after_may_be_a_date_and_is_bounded():
    assert endpoint._seconds_to_wait(formatdate(time.time() + 600)) == pytest.approx(600, abs=60)
    assert list(map(endpoint._seconds_to_wait, ["1e9", "-1", "nan", ""])) == [3600, 0, 0, 0]


@pytest.mark.parametrize("status", [302, 307, 404])
def test_a_redirect_or_a_refusal_drops_only_that_post(hook, status, caplog):
    hook.replies = [(status, {"Location": f"{hook.url}/elsewhere"})]
    with sink_for(hook.url) as sink:
        write(sink, [True, False])
    assert [post["path"] for post in hook.posts] == [f"/{SECRET}"] * 2
    assert events(hook) == [("opened", 0), ("ended", 1)]
    assert f"HTTP {status}" in caplog.text
    assert SECRET not in caplog.text


def test_a_receiver_that_hangs_holds_up_no_write_and_the_backlog_is_bounded(
    hook, monkeypatch, caplog
):
    monkeypatch.setattr(sinks, "MAX_WAITING_POSTS", 4)
    hook.awake.clear()
    with sink_for(hook.url) as sink:
        write(sink, [True])
        eventually(lambda: hook.posts)
        write(sink, [False, True] * 50, 1)
        hook.awake.set()
    assert [epoch for _, epoch in events(hook)] == [0, 97, 98, 99, 100]
    assert caplog.text.count("The oldest are dropped") == 1


def test_a_restart_keeps_the_open_incident_and_the_posts_that_wait(hook, tmp_path, caplog):
    hook.replies, state = [(503, {"Retry-After": "3000"})], tmp_path / "sinks" / "one"
    with sink_for(hook.url, state) as sink:
        write(sink, [False, True])
    assert "lacks: 1. The next run sends them." in caplog.text
    for first, alerts in (1, [True, True]), (2, [True, False]), (3, [False]):
        with sink_for(hook.url, state) as sink:
            write(sink, alerts, first)
    assert events(hook) == [("opened", 1), ("opened", 1), ("ended", 3)]
    assert hook.posts[0]["Idempotency-Key"] == hook.posts[1]["Idempotency-Key"]
    assert "alerted in 2 epochs" in hook.posts[2]["text"]

    state.write_bytes(b"damaged" * 100)
    with pytest.raises(StreamspecError, match="or remove"), sink_for(hook.url, state):
        pass


@pytest.mark.parametrize(
    "start", ["http://", "https://127.0.0.1:x", "http://[", "htps://127.0.0.1"]
)
def test_a_wrong_url_is_refused_without_being_repeated(start):
    with pytest.raises(InputError, match="https://") as refusal:
        open_sink(f"{start}/{SECRET}", WriteOptions())
    assert SECRET not in str(refusal.value)


def test_a_job_that_raises_no_alerts_is_told_so_once(hook, caplog):
    with sink_for(hook.url) as sink:
        sink.write([estimate(0)])
        sink.write([estimate(1)])
    assert caplog.text.count("--stat change") == 1


def test_a_killed_job_announces_its_incident_under_one_key_and_hides_the_url(hook, tmp_path):
    chunks = BlockStream(Model(150, 16, 3, 0.9, 0.1), 20, [12], seed=1).read({})
    columns = ((c.batch.src, c.batch.dst, c.batch.weight, c.batch.time) for c in chunks)
    lines = ["".join(f"{u},{v},{w},{t}\n" for u, v, w, t in zip(*c, strict=True)) for c in columns]
    (tmp_path / "calls.csv").write_text("".join(lines[:14]))
    job = "run", "calls.csv", "--every", "1s", "--stat", "change", "--state", "state"
    job += "--to", hook.url, "--to", "out.jsonl"
    hook.usual = 500
    with subprocess.Popen(
        [STREAMSPEC, *job], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as first:
        try:
            eventually(lambda: len(hook.posts) > 1)
        finally:
            first.send_signal(signal.SIGKILL)
        told = first.stderr.read()
    hook.usual = 200
    with (tmp_path / "calls.csv").open("a") as file:
        file.write("".join(lines[14:]))
    told += run(*job, "--until-end", cwd=tmp_path).stderr

    alerts = [r["epoch"] for r in records((tmp_path / "out.jsonl").read_text()) if r["alert"]]
    taken = [(post["event"], post["epoch"]) for post in hook.posts if post["code"] == 200]
    assert taken == [("opened", 12), ("ended", alerts[-1] + 1)]
    assert len({post["Idempotency-Key"] for post in hook.posts}) == 2
    assert "HTTP 500" in told
    files = [path.read_bytes() for path in (tmp_path / "state").rglob("*") if path.is_file()]
    for secret in SECRET, f"127.0.0.1:{hook.server_port}":
        assert not [each for each in (told.encode(), *files) if secret.encode() in each]
