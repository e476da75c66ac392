import json
import os
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import pytest

from streamspec.contracts import DeadLetter, Estimate, InputError, StreamspecError, WriteOptions
from streamspec_connectors._files import FileConnector

ESTIMATE = Estimate(
    job="job",
    epoch=0,
    stat="schatten:4",
    matrix="raw",
    method="exact",
    seed=0,
    status="ok",
    value=1.5,
    confidence=0.95,
    rows=1,
    cols=1,
    nnz=1,
    updates=1,
    rejected=0,
    cut={},
    passes=1,
    state_bytes=8,
    seconds=0.1,
)


def sink_for(location, **options):
    return FileConnector().sink(str(location), WriteOptions(**options))


@pytest.mark.parametrize("before", ["", '{"v": 1}\n', '{"v": 1}\n{"torn'])
def test_each_epoch_is_appended_on_lines_of_its_own_before_write_returns(tmp_path, before):
    (path := tmp_path / "out.jsonl").write_text(before)
    sink = sink_for(path)
    sink.write([ESTIMATE])
    sink.write([ESTIMATE])
    *old, first, second = path.read_text().splitlines()
    sink.close()
    assert old == before.splitlines()
    assert json.loads(first) == json.loads(second) == ESTIMATE.to_dict()


def test_a_dash_is_standard_output_and_a_closed_pipe_is_left_to_the_caller(capsys, monkeypatch):
    sink_for("-").write([ESTIMATE])
    assert json.loads(capsys.readouterr().out)["value"] == 1.5
    monkeypatch.setattr(sys, "stdout", Mock(write=Mock(side_effect=BrokenPipeError)))
    with pytest.raises(BrokenPipeError):
        sink_for("-").write([ESTIMATE])


def test_an_unwritable_path_or_another_format_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="Cannot write"):
        sink_for(tmp_path / "absent" / "out.jsonl")
    with pytest.raises(InputError, match="msgpack"):
        sink_for(tmp_path / "out.jsonl", format="msgpack")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("location", ["out.csv", "kafka://127.0.0.1:9092/out.jsonl"])
def test_other_locations_are_declined(location):
    assert sink_for(location) is None


def line_of(epoch):
    return json.dumps(replace(ESTIMATE, epoch=epoch).to_dict()).encode() + b"\n"


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


def test_dead_letters_go_to_a_file_or_to_standard_output(tmp_path, capsys):
    letter = DeadLetter(job="job", partition=0, offset=3, cause="bad", data=b"\xff\n")
    for location in (path := tmp_path / "dead.jsonl"), "-":
        with closing(sink_for(location)) as sink:
            sink.write_dead_letters([letter])
    assert json.loads(path.read_text()) == json.loads(capsys.readouterr().out) == letter.to_dict()


def test_a_write_that_was_cut_at_any_byte_is_completed_exactly_once(tmp_path):
    path, pending = tmp_path / "out.jsonl", line_of(1) + line_of(2)
    path.write_bytes(before := b"a note\n" + line_of(0))
    with closing(sink_for(path, writer="job")) as sink:
        mark = json.loads(json.dumps(sink.mark()))
    ends = len(line_of(1)), len(pending)
    for cut in [*range(20), 100, *(end + by for end in ends for by in range(-2, 3))]:
        path.write_bytes(before + pending[:cut])
        with closing(sink_for(path, writer="job")) as sink:
            stored = [record["epoch"] for record in sink.written_since(mark)]
            sink.write([replace(ESTIMATE, epoch=n) for n in (1, 2) if n not in stored])
        assert path.read_bytes() == before + pending


@pytest.mark.parametrize("foreign", [b"a note", b"{", b'{"v": 1, "other', line_of(7).strip()])
def test_an_unfinished_line_that_is_not_a_torn_record_is_kept(tmp_path, foreign):
    (path := tmp_path / "out.jsonl").write_bytes(foreign)
    with closing(sink_for(path, writer="job")) as sink:
        mark = sink.mark()
        sink.write([ESTIMATE])
        assert list(sink.written_since(mark)) == [ESTIMATE.to_dict()]
    assert path.read_bytes() == foreign + b"\n" + line_of(0)


@pytest.mark.parametrize("writers", [("job", "job"), ("job", None), (None, "job")])
def test_exactly_once_output_shares_its_file_with_no_other_writer(tmp_path, writers):
    path = tmp_path / "out.jsonl"
    with closing(sink_for(path, writer=writers[0])), pytest.raises(InputError, match="other job"):
        sink_for(path, writer=writers[1])
    with closing(sink_for(path)), closing(sink_for(path)) as second:
        second.write([ESTIMATE])
    assert path.read_bytes() == line_of(0)


def test_output_that_was_rotated_away_goes_on_in_a_new_file(tmp_path):
    with closing(sink_for(path := tmp_path / "out.jsonl", writer="job")) as sink:
        sink.write([ESTIMATE])
        mark = sink.mark()
        old = path.rename(tmp_path / "out.jsonl.1")
        sink.write([replace(ESTIMATE, epoch=1, job="the job")])
        assert [record["epoch"] for record in sink.written_since(mark)] == [1]
    assert old.read_bytes() == line_of(0)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux")
def test_a_full_disk_is_named_with_its_cure(tmp_path):
    (path := tmp_path / "out.jsonl").symlink_to("/dev/full")
    with closing(sink_for(path, writer="job")) as sink:
        assert sink.mark() is None
        with pytest.raises(StreamspecError, match=r"No space left.*Make room"):
            sink.write([ESTIMATE])


def test_a_subscriber_follows_a_file_through_its_whole_life(tmp_path):
    def epochs():
        return [record.get("epoch") for some in iter(subscriber.poll, []) for record in some]

    path = tmp_path / "out.jsonl"
    with closing(FileConnector().subscriber(str(path))) as subscriber:
        with pytest.raises(StreamspecError, match="no such file yet"):
            subscriber.poll()
        append(path, line_of(0) + b"\n[1]\n\xff\n" + line_of(9)[:50])
        assert epochs() == [0, None, None]
        os.truncate(path, path.stat().st_size - 50)  # As a restarted job does.
        append(path, line_of(1).strip())
        assert epochs() == [1]
        append(path, b"\n" + line_of(2))
        path.rename(tmp_path / "old")
        append(path, line_of(3) * 1500)
        assert epochs() == [2] + [3] * 1500
        path.write_bytes(line_of(4))
        assert epochs() == [4]
