import gzip
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from streamspec.contracts import InputError, ReadOptions, StreamspecError
from streamspec_connectors._files import FileConnector

TEXT = b"src dst\n" + b"".join(b"%d 0\n" % i for i in range(1000))
MATRIX = b"%%MatrixMarket matrix coordinate pattern general\n3 3 2\n1 1\n2 1"


def sources_in(chunks):
    return [src for chunk in chunks for src in chunk.batch.src.tolist()]


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


@pytest.mark.parametrize("store", [bytes, gzip.compress])
@pytest.mark.parametrize(("start", "end"), [(0, 1000), (0, 1), (123, 877), (999, 1000), (5, 5)])
def test_any_range_can_be_read_again(open_file, store, start, end):
    source = open_file(store(TEXT))
    assert sources_in(source.read({})) == list(range(1000))
    chunks = list(source.read({0: start}, {0: end}))
    assert sources_in(chunks) == list(range(start, end))
    assert [at for chunk in chunks for at in range(chunk.start, chunk.end)] == sources_in(chunks)


def test_reads_may_overlap_and_be_closed_early(open_file):
    source = open_file(TEXT)
    one, other = source.read({}), source.read({0: 500}, {0: 1000})
    begun = [next(one)]
    assert next(other).start == 500
    other.close()
    assert sources_in([*begun, *one]) == list(range(1000))


@pytest.mark.parametrize("rest", [b"src dst\n0 0\n", b"src dst\n0 0\n1"])
def test_a_replay_of_a_file_that_was_cut_names_the_missing_range(open_file, tmp_path, rest):
    source = open_file(TEXT)
    list(source.read({}))
    (tmp_path / "input.txt").write_bytes(rest)
    with pytest.raises(StreamspecError, match="no longer holds updates 0 to 1000"):
        list(source.read({}, {0: 1000}))


@pytest.mark.parametrize(
    "text", [b"\xef\xbb\xbf# note\r\nsrc,dst\r\n10,2\r\n\r\n11,2\r\n", b"[10, 2]\n[11, 2]\n"]
)
def test_a_followed_file_may_grow_from_nothing_a_byte_at_a_time(open_file, tmp_path, text):
    source, seen = open_file("", follow=True), []
    for byte in text:
        append(tmp_path / "input.txt", bytes([byte]))
        seen += sources_in(source.read({0: len(seen)}))
    assert source.growing
    assert seen == sources_in(source.read({}, {0: 2})) == [10, 11]


def test_a_followed_header_waits_for_rows_to_settle_the_unit_of_time(open_file, tmp_path, caplog):
    source = open_file("src,dst,time,note\n", follow=True)
    assert list(source.read({})) == list(source.read({})) == []
    assert caplog.text.count("ignoring") == 1
    append(tmp_path / "input.txt", b"1,2,1700000000000,a\n")
    assert next(source.read({})).batch.time.tolist() == [1.7e9]


def test_following_resumes_where_it_stopped_and_keeps_counting_lines(open_file, tmp_path):
    text = b"src dst\n" + b"".join(b"%d 1234567890\n" % i for i in range(1000))
    source, path = open_file(text, follow=True), tmp_path / "input.txt"
    list(source.read({}))
    with path.open("r+b") as file:  # A read from the start would stumble over this.
        file.seek(text.index(b"\n500 ") + 1)
        file.write(b'"')
    append(path, b"1000 0\nbad\n")
    chunks = source.read({0: 1000})
    assert sources_in([next(chunks)]) == [1000]
    with pytest.raises(InputError, match="line 1003"):
        next(chunks)


@pytest.mark.parametrize("content", [MATRIX, gzip.compress(b"0 1\n1 2", mtime=0)])
def test_matrices_and_compressed_files_do_not_grow(open_file, content):
    source = open_file(content, follow=True)
    assert not source.growing
    assert sources_in(source.read({})) == [0, 1]


@pytest.mark.parametrize(
    "content",
    [b"0 1\n1 2", MATRIX, gzip.compress(MATRIX, mtime=0), b'{"src": 0, "dst": 1}\n[1, 2]\n'],
)
def test_every_format_can_come_on_standard_input(monkeypatch, content):
    reading, writing = os.pipe()
    os.write(writing, content)
    os.close(writing)
    with os.fdopen(reading) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        source = FileConnector().source("-", ReadOptions())
        assert sources_in(source.read({})) == [0, 1]
    assert (source.name, source.replayable) == ("stdin", False)


def test_a_followed_pipe_hands_on_lines_as_they_arrive_until_it_is_closed(open_file, tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    source = open_file(path, follow=True)
    chunks = source.read({})
    with path.open("r+b", buffering=0) as pipe:
        pipe.write(b"1 2\n3")
        assert sources_in([next(chunks)]) == [1]
        pipe.write(b"0 4\n5")
        assert sources_in([next(chunks)]) == [30]
        threading.Timer(0.05, source.close).start()
        assert list(chunks) == []


def test_a_missing_file_or_a_directory_is_refused_and_a_url_is_declined(open_file, tmp_path):
    with pytest.raises(InputError, match=r"absent\.txt: there is no such file"):
        open_file(tmp_path / "absent.txt")
    with pytest.raises(InputError, match="directory"):
        open_file(tmp_path)
    for other in "kafka://127.0.0.1:9092/edges", [(1, 2)]:
        assert FileConnector().source(other, ReadOptions()) is None


@pytest.mark.parametrize(
    ("file", "name"), [("a-b.txt.gz", "a-b"), ("out.powergrid", "powergrid"), ("out.csv", "out")]
)
def test_the_name_has_neither_folders_nor_suffixes(open_file, file, name):
    assert open_file("", name=file).name == name


MEASURE = r"""
import re, sys
from pathlib import Path
from streamspec.contracts import ReadOptions
from streamspec_connectors._files import FileConnector

def kilobytes(key):
    return int(re.search(key + r":\s+(\d+)", Path("/proc/self/status").read_text())[1])

source = FileConnector().source(sys.argv[1], ReadOptions(memory=2 << 20))
list(source.read({}, {0: 1}))  # Loads the compiled code.
Path("/proc/self/clear_refs").write_text("5")
before = kilobytes("VmRSS")
print(sum(len(chunk.batch) for chunk in source.read({})), kilobytes("VmHWM") - before)
"""


@pytest.mark.skipif(not Path("/proc/self/clear_refs").exists(), reason="needs Linux")
def test_resident_memory_stays_within_a_budget_far_below_the_size_of_the_file(tmp_path):
    (path := tmp_path / "large.txt").write_bytes(b"a 2 .5\n" * 1_500_000)
    output = subprocess.check_output([sys.executable, "-c", MEASURE, path])
    updates, kilobytes = map(int, output.split())
    assert updates == 1_500_000
    assert kilobytes < 2048


def test_an_edge_list_loads_no_library_that_it_does_not_need(tmp_path):
    (path := tmp_path / "edges.csv").write_text("src,dst,weight\nann,bob,0.5\n")
    code = f"""if True:
        import sys
        from streamspec._options import Options
        from streamspec._plugins import open_source
        assert len(list(open_source({str(path)!r}, Options(until_end=True)).read({{}}))) == 1
        print(*{{"pandas", "pyarrow.compute", "pyarrow.json", "kafka"}} & set(sys.modules))
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("\n", "")
