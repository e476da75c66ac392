import json
import sys
from unittest.mock import Mock

import pytest

from streamspec.contracts import Estimate, InputError, WriteOptions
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
