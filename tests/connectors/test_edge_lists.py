import bz2
import gzip
import lzma

import numpy as np
import pytest

from streamspec.contracts import InputError, node_ids

EDGES = [(i, 3 * i + 1, i / 4 - 5) for i in range(500)]
TEXT = "".join(f"{src} {dst} {weight}\n" for src, dst, weight in EDGES)
CSV = TEXT.replace(" ", ",")
SPELLINGS = {
    "plain": TEXT,
    "tabs": TEXT.replace(" ", "\t"),
    "commas": CSV,
    "padded commas": TEXT.replace(" ", " , "),
    "semicolons": TEXT.replace(" ", ";"),
    "mixed blanks": "  " + TEXT.replace(" ", " \t  ").replace("\n", " \n\t"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "bare CR": TEXT.replace("\n", "\r"),
    "no last newline": TEXT.rstrip(),
    "byte-order mark": "\ufeff" + TEXT,
    "UTF-16": TEXT.encode("utf-16"),
    "comments": "# a long preamble\n" * 200 + TEXT.replace("\n", " # note\n\n% note\n"),
    "quotes": '"' + CSV.replace(",", '","').replace("\n", '"\n"')[:-1],
    "empty cells": ",,,\n" + CSV.replace("\n", ",,\n,,,\n"),
    "header": "Source,Target,Weight\n" + CSV,
    "joined files": "\ufeffu,v,w\n" + CSV.replace("\n9,", "\n\ufeffu,v,w\n9,"),
    "gzip": gzip.compress(TEXT.encode()),
    "two gzip members": gzip.compress(TEXT[:99].encode()) + gzip.compress(TEXT[99:].encode()),
    "xz": lzma.compress(TEXT.encode()) + bytes(4),
    "bzip2": bz2.compress(TEXT.encode()),
    "JSON lines": "".join(f'{{"src": {s}, "dst": {d}, "weight": {w}}}\r\n' for s, d, w in EDGES),
    "JSON arrays": "".join(f"{list(edge)}\n\n" for edge in EDGES),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_list_gives_the_same_updates_and_no_warning(
    read_file, spelling, caplog
):
    batch, description = read_file(SPELLINGS[spelling])
    assert list(zip(batch.src, batch.dst, batch.weight, strict=True)) == EDGES
    assert (description.graph, description.weighted, batch.time) == (True, True, None)
    assert not caplog.text


def test_ids_stay_what_they_are_even_if_names_first_appear_late(read_file, caplog):
    names = ["7", "007", "+7", "0x10", "16", "7.0", "-7", "NA", "null", str(2**64)]
    numbers = [2**53, 2**53 + 1, 2**63, 2**64 - 1]
    batch, _ = read_file("1 2\n" * 900 + "".join(f"{id} 1\n" for id in names + numbers))
    assert batch.src[900:].tolist() == node_ids(names).tolist() + numbers
    assert len(set(batch.src[900:])) == len(names + numbers)
    *markers, warning = caplog.messages
    assert "line 902: the id '007'" in warning
    assert [marker.count("looks like a missing value") for marker in markers] == [1, 1]


@pytest.mark.parametrize(
    ("text", "columns", "warning"),
    [
        ("Time,Target,Source,Weight\n9,2,1,5\n", None, ""),
        (",src,dst,weight,time\n0,1,2,5,9\n", None, ""),
        ("t i j v\n9 1 2 5\n", None, ""),
        ("# dst src time weight\n2 1 9 5\n", None, ""),
        ("user,item,rating,timestamp\n1,2,5,9\n", None, "--bipartite"),
        ("Source,Target,Weight,Date,Label\n1,2,5,9,\n", None, "ignoring the column 'Label'"),
        ("a,b,c,d\n1,2,5,9\n", None, "for a header"),
        ("9 x 1 2 5\n", "time,_,src,dst,weight", ""),
        ("dst,src,time,weight\n1,2,5,9\n", "src,dst,weight,time", ""),
        ("1 2 5 9 extra\n", "src,dst,weight,time", "ignoring the last 1 of 5 columns"),
    ],
)
def test_roles_come_from_the_option_else_the_header_else_position(
    read_file, caplog, text, columns, warning
):
    batch, _ = read_file(text, columns=columns and tuple(columns.split(",")))
    assert (*batch.src, *batch.dst, *batch.weight, *batch.time) == (1, 2, 5, 9)
    assert warning in caplog.text
    assert bool(warning) == any("January 1970" not in each for each in caplog.messages)


@pytest.mark.parametrize("text", ["u v\nv w\n", "node1 node2\nnode2 node3\n", "a b\nc d\n"])
def test_a_first_edge_between_named_nodes_is_no_header(read_file, text):
    batch, description = read_file(text)
    assert (len(batch), description.weighted) == (2, False)


def test_unknown_names_above_numbered_nodes_are_a_header_and_a_warning_says_so(read_file, caplog):
    assert read_file("user,item\n1,2\n3,4\n")[0].src.tolist() == [1, 3]
    assert "taking 'user,item' for a header" in caplog.text


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("NaN,2\n2,3\n3,4\n", "the id 'NaN' looks like a missing value"),
        ("1,2\n2,3.0\n", "line 2: the id '3.0'"),
        ("a,b\nZoe\u0308,b\n", "line 2: an accent"),
        ("5 3\n1 2\n2 3\n4 5\n", "if it counts nodes and edges"),
        ("% sym unweighted\n% 9 2 2\n1 2\n", "promises 9 edges"),
        ("1,2 0,5\n", "taking '2 0' for one id"),
        ("src,dst,time\n1,2,45322.5\n", "spreadsheet day numbers"),
        ("東京,大阪\n大阪,京都\n".encode("shift_jis"), "line 1: the text is not UTF-8"),
        ("1,2\n#N/A,3\n", "line 2: taking '#N/A,3' for a comment"),
        ("a,b\nZoë,b\n".encode("cp1252"), "line 2: the text is not UTF-8"),
    ],
)
def test_a_likely_accident_gets_one_warning_however_often_it_is_read(
    open_file, caplog, content, warning
):
    source = open_file(content)
    for _ in range(2):
        list(source.read({}))
    [message] = caplog.messages
    assert warning in message


def test_a_loose_accent_in_a_comment_is_no_accident(read_file, caplog):
    assert len(read_file("# by Zoe\u0308\na,b\nb,c\n")[0]) == 2
    assert not caplog.messages


def test_times_are_scaled_numbers_or_iso_dates(read_file):
    text = "src,dst,time\n1,2,1500\n1,2,2500.5\n1,2,1970-01-01T01:00:03+01:00\n"
    assert read_file(text, time_unit=1e-3)[0].time.tolist() == pytest.approx([1.5, 2.5005, 3])


@pytest.mark.parametrize("time", ["1082040961", "1082040961000", "1289241911.72836"])
def test_an_unnamed_third_column_of_timestamps_needs_a_role(read_file, time):
    with pytest.raises(InputError, match="--columns src,dst,time"):
        read_file(f"1 2 {time}\n")
    assert read_file(f"1 2 {time}\n", columns=("src", "dst", "weight"))[0].weight == float(time)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2", "2 fields, but line 2 has 3"),
        ("1 2 3 4", "4 fields"),
        ("1 2 x", "not 'x'"),
        ("1 2 NaN", "finite"),
        ("1 2 -inf", "finite"),
        ("1 2\x1b[2J 3", "control character"),
        ("1 2 \u202e" + "x" * 900, r"'\\u202ex{50,60}\.\.\.'"),
    ],
)
def test_a_malformed_line_stops_the_read_at_its_true_number(open_file, newline, line, cause):
    text = f"# note\n{TEXT}\n% note\n{line}\n{TEXT}".replace("\n", newline)
    chunks = []
    with pytest.raises(InputError, match=rf"input\.txt, line 504: .*{cause}"):
        chunks.extend(open_file(text).read({}))
    assert chunks[-1].end == len(EDGES)


def test_a_line_ending_that_two_blocks_share_counts_once(read_file):
    with pytest.raises(InputError, match="line 2001:"):
        read_file("1 2\r\n" * 2000 + "1\r\n")


def test_a_bad_json_line_is_named_by_its_true_number(read_file):
    with pytest.raises(InputError, match="line 601: not valid JSON"):
        read_file('{"i": 1, "j": 2}\n\n' * 300 + '{"i": 1,\n')


@pytest.mark.parametrize("at", range(3))
def test_a_json_record_that_is_commented_out_is_skipped_on_any_line(read_file, at):
    lines = [f'{"# " * (src == at)}{{"src": {src}, "dst": 9}}\n' for src in range(3)]
    assert read_file("".join(lines))[0].src.tolist() == [src for src in range(3) if src != at]


def test_json_rows_are_a_matrix(read_file):
    batch, description = read_file('{"row": 4, "cols": [1, 2], "values": [5, 6]}')
    assert (batch.src.tolist(), description.graph) == ([4, 4], False)


@pytest.mark.parametrize(
    "content", ["", "\n", "# note\n", "src,dst\n", gzip.compress(b"", mtime=0)]
)
def test_a_file_without_updates_is_an_empty_log(read_file, content):
    assert len(read_file(content)[0]) == 0


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress, bz2.compress])
def test_damaged_compression_is_refused(read_file, compress):
    whole = compress(TEXT.encode())
    with pytest.raises(InputError, match="cut short"):
        read_file(whole[:-5])
    with pytest.raises(InputError, match="corrupt"):
        read_file(whole + whole[:12] + b"\xff" * 40 + whole[52:])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1 2 3 4 5\n", "--columns"),
        ("from,a,b,weight\n1,2,3,4\n", "which columns"),
        ("title\na b\n", "1 field"),
        ("p tw 3 2\n1 2\n", "cut short"),
        ("p tw 3 1\n1 4\n", "from 1 to 3"),
        ("```csv\n1,2\n```\n", "code fence"),
        ('// note\n{"src": 1, "dst": 2}\n', "line 1: not valid JSON"),
        ("digraph calls {\n", "DOT"),
        ("1 - 2\n2 - 3\n", "--columns src,_,dst"),
        ("(1, 2)\n(2, 3)\n", "in brackets"),
        ("1,2,KNOWS\n2,3,LIKES\n", "--columns src,dst,_"),
        (",0,1\n0,5,6\n", "pandas"),
        ('"from" "to"\n"1" "a" "b"\n', "row name"),
        (b"PK\x03\x04 ...", "zip"),
        (b"\0\1\2\3", "binary"),
        pytest.param("1 2 " * 300_000, "longer than", id="endless line"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(read_file, content, cause):
    with pytest.raises(InputError, match=cause):
        read_file(content)


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ("0,1,2\n5,6,0.5\n", "numbers the columns"),
        ("".join(f"{i},9,{i * i}\n" for i in range(8)), "numbers the rows"),
        ("0 1 0\n1 0 1\n0 1 0\n", "dense matrix"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both sides"),
    ],
)
def test_a_table_that_may_mean_something_else_gets_a_warning(read_file, caplog, content, doubt):
    read_file(content)
    assert doubt in caplog.text


def test_a_pace_graph_declares_its_nodes(read_file):
    batch, description = read_file("c note\np tw 9 2\n1 2\nc note\n2 3\n")
    assert (batch.dst.tolist(), description.shape) == ([2, 3], (9, 9))


@pytest.mark.parametrize(
    ("name", "roles", "delimiter"),
    [
        ("graphs/ca-GrQc.txt", "src dst", None),
        ("graphs/facebook_combined.txt.gz", "src dst", None),
        ("graphs/out.opsahl-powergrid", "src dst weight", None),
        ("temporal/as-733-changes.txt.gz", "src dst weight time", None),
        ("temporal/soc-sign-bitcoinotc.csv.gz", "src dst weight time", ","),
        ("formats/out.foodweb-baydry", "src dst weight", None),
    ],
)
def test_published_files_read_as_numpy_reads_them(read_file, data, name, roles, delimiter, caplog):
    batch, _ = read_file(data / name, memory=64 << 20)
    expected = np.loadtxt(data / name, comments=["#", "%"], delimiter=delimiter, unpack=True)
    np.testing.assert_array_equal([getattr(batch, role) for role in roles.split()], expected)
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "taken"),
    [
        ("user1,user2\npoweruser,ann\n", "a header"),
        ("source_ip,dest_ip\nphilip,bob\n", "a header"),
        ("parent,child\nann,bob\n", "a header"),
        ("bait,prey\nP12345,Q67890\nQ67890,O11111\n", "an edge"),
        ("ORC1,ORC2\nTP53,MDM2\nEGFR,KRAS\n", "an edge"),
        ("gene1,gene2\ngene3,gene4\ngene4,gene5\n", None),
    ],
)
def test_names_unlike_the_named_nodes_below_get_a_warning(read_file, caplog, text, taken):
    assert len(read_file(text)[0]) == text.count("\n") - (taken == "a header")
    assert f"for {taken}" in caplog.text if taken else not caplog.text
