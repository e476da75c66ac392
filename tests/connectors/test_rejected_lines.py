import io
import json
import random
import sys

import msgpack
import pytest

import streamspec
from streamspec.contracts import InputError, ReadOptions
from streamspec_connectors._files import FileConnector

FORMS = {
    "CSV": (b"src,dst,weight\n", b"%d,0,1\n", [b"1,2,nan", b"x", b'1,"2,3', b"1,2,3,4", b"\0\xff"]),
    "notes": (b"src,dst,note\n", b'%d,0,"a\nb"\n', [b',2,"c\nd"', b"x", b'1,"2,3']),
    "blanks": (b"", b"%d 0\r\n", [b"7", b'"1 2', b"1 2 3"]),
    "NetworkX": (b"", b"%d 0 {}\n", [b"1 2 {'weight': 3}", b"1 2 {'a"]),
    "JSON": (b"", b'{"src": %d, "dst": 0}\n', [b'{"src": 1,', b"[1]", b"\xff"]),
}


def by_offset(chunks):
    """The src of each update and the bytes of each rejected record."""
    found = {}
    for chunk in chunks:
        offsets = range(chunk.start, chunk.end) if chunk.offsets is None else chunk.offsets.tolist()
        own = dict(zip(offsets, chunk.batch.src.tolist(), strict=True))
        own |= {record.offset: record.data for record in chunk.rejected}
        assert sorted(own) == list(range(chunk.start, chunk.end))
        found |= own
    return found


@pytest.mark.parametrize("form", FORMS)
def test_each_bad_line_keeps_its_bytes_and_its_offset_in_any_range_and_memory(open_file, form):
    (text, good, bad), draw = FORMS[form], random.Random(1)
    records = [draw.choice(bad) if i > 70 and draw.random() < 0.1 else i for i in range(900)]
    records += [bad[-1], 901]
    text += b"".join(good % each if isinstance(each, int) else each + b"\n" for each in records)
    expected = dict(enumerate(records))
    for memory in 1 << 16, 300_000, 1 << 26:
        source = open_file(text, lenient=True, memory=memory)
        assert by_offset(source.read({})) == expected
        for start, end in (sorted(draw.sample(range(903), 2)) for _ in range(5)):
            wanted = {at: expected[at] for at in range(start, end)}
            assert by_offset(source.read({0: start}, {0: end})) == wanted


def test_the_cause_names_the_line(open_file):
    [chunk] = open_file("# note\n1 2 .5\n\n1 2 x\n", lenient=True).read({})
    [record] = chunk.rejected
    assert record.cause == "line 4: the weight must be a finite number, not 'x'"


def test_a_stray_quote_does_not_hold_back_a_followed_file(open_file):
    source = open_file('0,0\n1,"0\n2,0\n', lenient=True, follow=True)
    assert by_offset(source.read({})) == {0: 0, 1: b'1,"0', 2: 2}


@pytest.mark.parametrize("memory", [1 << 16, 1 << 26])
@pytest.mark.parametrize("extra", [1, 1 << 20])
def test_a_line_over_the_limit_is_rejected_with_its_start(open_file, memory, extra):
    start = b"1 " + b"x" * ((1 << 20) - 2)
    text = b"0 0\r\n%b\r\n2 0\r\n%b" % ((start + b"y" * extra,) * 2)
    source = open_file(text, lenient=True, memory=memory)
    assert by_offset(source.read({})) == {0: 0, 1: start, 2: 2, 3: start}


def test_json_lines_may_begin_with_half_a_line(open_file):
    source = open_file('st": 4}\n{"src": 1, "dst": 0}\n{"src": 2, "dst": 0}\n', lenient=True)
    assert by_offset(source.read({})) == {0: b'st": 4}', 1: 1, 2: 2}


@pytest.mark.parametrize("dump", [msgpack.packb, lambda value: json.dumps(value).encode()])
def test_the_records_of_one_array_are_rejected_one_by_one(open_file, dump):
    source = open_file(dump([[0, 0], [1, None], [2, 0]]), lenient=True)
    assert by_offset(source.read({})) == {0: 0, 1: dump([1, None]), 2: 2}


def test_pipes_and_several_files_reject_too(open_file, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"0 0\nx\n2 0\n")))
    pipe = FileConnector().source("-", ReadOptions(lenient=True))
    assert by_offset(pipe.read({})) == {0: 0, 1: b"x", 2: 2}
    (tmp_path / "a").write_text("0,0\nx\n")
    (tmp_path / "b").write_text("2 0\ny\n4 0\n")
    both = open_file(tmp_path / "[ab]", lenient=True)
    assert by_offset(both.read({0: 1})) == {1: b"x", 2: 2, 3: b"y", 4: 4}


def test_a_damaged_matrix_is_still_an_error(read_file):
    with pytest.raises(InputError, match="line 3"):
        read_file("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 x\n", lenient=True)


def test_a_job_counts_them_and_its_record_can_be_computed_again(tmp_path):
    (path := tmp_path / "log").write_text("1 2 3\n1 3 oops\n2 3 4\n")
    letters = tmp_path / "letters.jsonl"
    [result] = streamspec.run(
        path, ["schatten:2"], matrix="raw", until_end=True, dead_letters=letters
    )
    assert (result.value, result.updates, result.rejected) == (pytest.approx(5), 2, 1)
    assert json.loads(letters.read_text())["offset"] == 1
    assert streamspec.estimate(path, recompute=result)[0].value == result.value


@pytest.mark.parametrize("beyond", [1023, 1024, 1025])
def test_an_overlong_line_is_rejected_wherever_it_ends_in_a_block(open_file, beyond):
    content = b"1 2\n" + b"3 4".ljust((1 << 20) + 1020 + beyond) + b"\n5 6\n7 8"
    chunks = list(open_file(content, lenient=True).read({}))
    assert [src for chunk in chunks for src in chunk.batch.src] == [1, 5, 7]
    assert sum(len(chunk.rejected) for chunk in chunks) == 1
