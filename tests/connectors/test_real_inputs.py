"""Inputs of the kinds that people bring: each is read rightly, or asks and takes the answer."""

import io
import json
import re
import shlex
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

import streamspec
from streamspec import InputError
from streamspec.contracts import ReadOptions, node_ids
from tests.command import run
from tests.formats.decoding import decode_records


def logdet(edges):
    """The nodes, and the exact logdet:1 of the normalised Laplacian of (src, dst[, weight])."""
    nodes = list(dict.fromkeys(end for edge in edges for end in edge[:2]))
    matrix = np.zeros((len(nodes), len(nodes)))
    for src, dst, *weight in edges:
        matrix[nodes.index(src), nodes.index(dst)] += weight[0] if weight else 1
    matrix += matrix.T
    scale = matrix.sum(axis=0) ** -0.5
    shifted = 2 * np.eye(len(nodes)) - scale[:, None] * matrix * scale
    return len(nodes), pytest.approx(np.linalg.slogdet(shifted)[1])


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.fixture
def estimate(tmp_path):
    def estimate(source, stat="logdet:1", **options):
        if isinstance(text := source, str | bytes):
            (source := tmp_path / "input").write_bytes(
                text if type(text) is bytes else text.encode()
            )
        [result] = streamspec.estimate(source, [stat], threads=1, **options)
        return result.rows, result.value

    return estimate


PATH, TRIANGLE = ["ab", "bc"], ["ab", "bc", "ca"]
WEIGHTED = [("a", "b", 9), ("b", "c", 1), ("c", "a", 2)]
RATINGS = [("u1", "m1", 4), ("u1", "m2", 3), ("u2", "m1", 5), ("u3", "m2", 1)]
PETERSEN = "10 15 0\n2 5 6\n1 3 7\n2 4 8\n3 5 9\n1 4 10\n1 8 9\n2 9 10\n3 6 10\n4 6 7\n5 7 8\n"
ZEEK = (
    "#separator \\x09\n#fields\tts\tuid\tid.orig_h\tid.orig_p\tid.resp_h\torig_bytes\n"
    "#types\ttime\tstring\taddr\tport\taddr\tcount\n"
    "1700000000.5\tC1\t10.0.0.1\t50\t10.0.0.2\t120\n1700000001.5\tC2\t10.0.0.2\t51\t10.0.0.3\t-\n"
    "#close\t2023-11-14-22-13-30\n"
)
VPC = (
    "version srcaddr dstaddr srcport bytes start end log-status\n"
    "2 10.0.0.1 10.0.0.2 5 100 1700000000 1700000060 OK\n2 - - - - 1700000060 1700000120 NODATA\n"
    "2 10.0.0.2 10.0.0.3 5 100 1700000120 1700000180 OK\n"
)
CALLS = lines(*({"x": a, "y": b, "count": n, "timestamp": 1_700_000_000} for a, b, n in WEIGHTED))
SCHEMA = {"type": "struct", "fields": [{"type": "double", "field": "weight"}]}
CONNECT = lines(
    *({"schema": SCHEMA, "payload": {"src": a, "dst": b, "weight": w}} for a, b, w in WEIGHTED)
)
ALIASES = lines(
    *({"source": a, "target": b, "value": w, "timestamp": 1.7e12 + w} for a, b, w in WEIGHTED)
)
SURICATA = lines(
    {"timestamp": "2024-01-31T12:00:00.000001+0100", "event_type": "stats", "stats": {"up": 1}},
    *(
        {
            "timestamp": "2024-01-31T12:00:01.000001+0100",
            "event_type": "flow",
            "src_ip": a,
            "src_port": 1,
            "dest_ip": b,
            "dest_port": 2,
        }
        for a, b in PATH
    ),
)
READ_RIGHTLY = {
    "ratings": ("userId,movieId,rating\n1,1,4\n1,2,3\n2,1,5\n3,2,1\n", {}, RATINGS),
    "colons": (
        "1::1::4::978300000\n1::2::3::978300000\n2::1::5::978300000\n3::2::1::978300000\n",
        {"bipartite": True},
        RATINGS,
    ),
    "named ends": (CALLS, {"fields": "src=x,dst=y"}, WEIGHTED),
    "Connect": (CONNECT, {}, WEIGHTED),
    "Connect by path": (CONNECT, {"fields": "src=payload.src,dst=payload.dst"}, WEIGHTED),
    "Zeek": (ZEEK, {}, PATH),
    "Zeek JSON": (
        lines(*({"ts": 1.7e9, "uid": "C", "id.orig_h": a, "id.resp_h": b} for a, b in PATH)),
        {},
        PATH,
    ),
    "Zeek nested": (
        lines(*({"ts": 1.7e9, "uid": "C", "id": {"orig_h": a, "resp_h": b}} for a, b in PATH)),
        {},
        PATH,
    ),
    "Suricata": (SURICATA, {}, PATH),
    "VPC": (VPC, {}, PATH),
    "Argus": (
        "StartTime,Dur,SrcAddr,Sport,DstAddr,Dport\n2011/08/10 09:46:59.6,1,a,1,b,2\n"
        "2011/08/10 09:47:00.1,1,b,1,c,\n",
        {},
        PATH,
    ),
    "Ethereum": (
        "hash,nonce,from_address,to_address,value,block_timestamp\n0x1,0,0xa,0xb,9,1700000000\n"
        "0x2,0,0xb,0xc,1,1700000000\n0x3,0,0xb,,7,1700000000\n0x4,0,0xc,0xa,2,1700000000\n",
        {},
        WEIGHTED,
    ),
    "Neo4j": (":START_ID,:END_ID,:TYPE\n1,2,KNOWS\n2,3,KNOWS\n", {}, PATH),
    "Neo4j id spaces": (":START_ID(User),stars:int,:END_ID(Film)\n1,4,1\n2,4,1\n", {}, PATH),
    "STRING": (
        "protein1 protein2 fusion textmining combined_score\n"
        "9.a 9.b 0 5 9\n9.b 9.c 0 5 1\n9.c 9.a 1 5 2\n",
        {},
        WEIGHTED,
    ),
    "JODIE": (
        "user_id,item_id,timestamp,state_label,comma_separated_list_of_features\n"
        "0,0,0.0,0,.1,.2\n1,0,36.0,0,.3,.4\n",
        {},
        PATH,
    ),
    "TGN": (
        ",u,i,ts,label,idx\n0,1,4,0.0,0.0,1\n1,2,5,36.0,0.0,2\n2,2,4,77.0,0.0,3\n",
        {},
        ["ac", "bd", "bc"],
    ),
    "KGX": ("subject\tpredicate\tobject\nG:1\tbinds\tG:2\nG:2\tbinds\tG:3\n", {}, PATH),
    "paired words": (
        "Source Port,Source IP,Destination Port,Destination IP,Label\n1,a,2,b,x\n1,b,2,c,x\n",
        {},
        PATH,
    ),
    "amount": ("sender,receiver,amount\na,b,9\nb,c,1\nc,a,2\n", {}, WEIGHTED),
    "year first": ("year,exporter,importer\n1990,4,8\n1990,8,12\n1991,4,12\n", {}, TRIANGLE),
    "year third": ("author1,author2,year\n4,8,1990\n8,12,2001\n4,12,2010\n", {}, TRIANGLE),
    "# in an id": (
        "source,target\nann,Room # 1\nbob,Room # 2\nann,Room # 2\n",
        {},
        ["a1", "b2", "a2"],
    ),
    "# in a note": (
        "source,target,note,weight\na,b,order # 12,9\nb,c,12 # 4,1\nc,a,,2 # two\n",
        {},
        WEIGHTED,
    ),
    "hashtags": ("#rain #wind\n#wind #snow\n#snow #rain\n#snow #ice\n", {}, [*TRIANGLE, "cd"]),
    "some hashtags": ("# A remark\nann #wind\n#wind #snow\n#snow cy\n", {}, [*PATH, "cd"]),
    "# twice in a comment": ("a b\nb c\n#TODO #42\nc d\n#old edges\n", {}, [*PATH, "cd"]),
    "# twice above numbers": ("#n #m\n#4 #3\n1 2\n2 3\n", {}, PATH),
    "many comments with # twice": ("#4 #3\n" * 70 + "1 2\n2 3\n", {}, PATH),
    "narrow comment among hashtags": ("src,dst\na,#b\n#exported today\nc,#b\n", {}, PATH),
    "wide comment among hashtags": ("#n #m 3\na #b\n#old edges below\n#b c\n", {}, PATH),
    "addresses beside a numbered pair": ("ip_src,ip_dst,f1,f2\na,b,x,y\nb,c,x,y\n", {}, PATH),
    "no-break space": (
        "source,target\nNorth Gate,Depot\nDepot,Pier\nPier,North\xa0Gate\n",
        {},
        TRIANGLE,
    ),
    "padded": (
        lines({"src": " a ", "dst": "b"}, ["b", "c"], {"src": "c", "dst": "a"}),
        {},
        TRIANGLE,
    ),
    "like METIS": ("3 4\n2 3\n1 3\n1 2\n", {}, [*TRIANGLE, "cd"]),
    "text after the ends": ("sender,receiver,message\na,b,hello\nb,c,bye\n", {}, PATH),
    "remark above hashtags": ("#user tag\nann #wind\nbob #wind\n", {}, PATH),
    "Argus clock": (
        "StartTime,SrcAddr,Dir,DstAddr\n12:00:01.1,a,->,b\n12:00:02.1,b,->,c\n",
        {},
        PATH,
    ),
    "stations": ("start_stop,start_dock_id,end_stop,end_dock_id\nx,1,x,2\nx,2,x,3\n", {}, PATH),
    "PAR1": ("PAR1\tX1\nX1\tX2\nX2\tPAR1\n", {}, TRIANGLE),
    "labelled matrix": (",a,b,c\na,0,9,2\nb,9,0,1\nc,2,1,0\n", {}, WEIGHTED),
    "METIS": (
        PETERSEN,
        {},
        [(i, int(j)) for i, row in enumerate(PETERSEN.splitlines()[1:], 1) for j in row.split()],
    ),
    "2 x E": (np.array([[0, 1, 2], [1, 2, 0]]), {"columns": "src,dst"}, TRIANGLE),
    "E x 2": (np.array([[5, 1], [1, 2], [2, 5]]), {"matrix": "normalized-laplacian"}, TRIANGLE),
}


@pytest.mark.parametrize("name", READ_RIGHTLY)
def test_it_gives_the_right_graph(estimate, name):
    source, options, edges = READ_RIGHTLY[name]
    assert estimate(source, **options) == logdet(edges)


@pytest.mark.parametrize("name", ["Zeek", "Zeek JSON", "Suricata", "VPC", "Argus", "Ethereum"])
def test_a_flow_log_is_timed(read_file, name):
    assert (read_file(READ_RIGHTLY[name][0])[0].time > 1.3e9).all()


def advised(message, flag):
    """The keyword for the first use of an option that a message shows."""
    value = re.search(rf"{flag} ('[^']*'|[^\s;]+)", message)[1]
    return {flag[2:].replace("-", "_"): shlex.split(value.rstrip(".,"))[0]}


WIDE = "when,left,right,kind,size\n2024-01-31,a,b,x,1\n2024-01-31,b,c,x,1\n"
APOC = '"_id","name","_start","_end"\n"1","a",,\n,,"1","2"\n,,"2","3"\n'
REFUSED = {
    "unknown header": (WIDE, "does not show which columns", "--fields", PATH),
    "unknown columns": (pd.read_csv(io.StringIO(WIDE)), "do not show which", "--fields", PATH),
    "unknown keys": (CALLS, 'has no "src"', "--fields", WEIGHTED),
    "header above words": (
        "hero,comic,note\na,b,good\nb,c,fine\n",
        "holds words",
        "--fields",
        PATH,
    ),
    "numbered beside directed names": (
        "airport1,airport2,seats,origin_state,dest_state\na,b,3,TX,CA\nb,c,5,TX,CA\n",
        "does not show which columns",
        "--fields",
        PATH,
    ),
    "directed names of dates": (
        "boss,clerk,valid_from,valid_to\na,b,2020-01-01,2021-01-01\nb,c,2020-01-02,2021-01-01\n",
        "'valid_from' holds dates",
        "--fields",
        PATH,
    ),
    "empty id": ("src,dst\na,b\ny,\nb,c\n", "dst id is missing.*--dead-letters", "--where", PATH),
    "rows of nodes": (APOC, "src id is missing.*--dead-letters", "--where", PATH),
    "null id": (lines([1, 2], [2, None], [2, 3]), "dst id is missing", "--where", PATH),
    "NaN id": (
        pd.DataFrame({"src": [1, 2, 2], "dst": [2, None, 3]}),
        "dst is missing",
        "--where",
        PATH,
    ),
    "unset weight": ("src,dst,weight\na,b,1\nc,a,-\nb,c,1\n", "finite number", "--where", PATH),
    "words for weights": (
        lines(*({"src": a, "dst": b, "value": "hi"} for a, b in PATH)),
        "finite number",
        "--fields",
        PATH,
    ),
    "words for times": ("src,dst,t\na,b,call\nb,c,mail\n", "the time must be", "--fields", PATH),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_cause_and_an_option_that_gets_past_it(estimate, name):
    source, cause, flag, edges = REFUSED[name]
    with pytest.raises(InputError, match=cause) as refusal:
        estimate(source)
    assert estimate(source, **advised(str(refusal.value), flag)) == logdet(edges)


def test_dead_letters_get_past_an_empty_id(estimate, tmp_path):
    assert estimate(APOC, dead_letters=tmp_path / "bad.jsonl") == logdet(PATH)
    assert len((tmp_path / "bad.jsonl").read_text().splitlines()) == 1


ASKED = {
    "times first": (
        "20 11 12\n20 12 13\n40 11 12\n60 11 13\n",
        "holds times",
        "--columns",
        TRIANGLE,
    ),
    "years third": ("4 8 1990\n8 12 2001\n4 12 1810\n", "holds years", "--columns", TRIANGLE),
    "named counter": ("id,left,right\n0,5,6\n1,6,7\n", "numbers the rows", "--fields", PATH),
    "counter": (
        "".join(f"{n + 1} {n + 20} {n + 21}\n" for n in range(9)),
        "numbers the rows",
        "--columns",
        [(n, n + 1) for n in range(9)],
    ),
    "marker": ("from,to\n0xa,0xb\n0xc,null\n0xd,null\n0xb,0xe\n", "missing value", "--where", PATH),
    "unknown header": (
        "left,right,size\na,b,9\nb,c,1\nc,a,2\n",
        "taking the columns",
        "--fields",
        WEIGHTED,
    ),
    "unused weight": ("src,dst,bytes\na,b,9\nb,c,1\nc,a,2\n", "'bytes'", "--fields", WEIGHTED),
}


@pytest.mark.parametrize("name", ASKED)
def test_a_doubt_is_named_with_an_option_that_settles_it(estimate, caplog, name):
    source, cause, flag, edges = ASKED[name]
    estimate(source)
    [warning] = [message for message in caplog.messages if cause in message]
    caplog.clear()
    assert estimate(source, **advised(warning, flag)) == logdet(edges)
    assert cause not in caplog.text


JOINED = {"fields": "dst=dst+port"}
WARNED = {
    "hashtag as an edge": ("a #b\n#made 2024\n#b c\n", {}, "line 2: taking '#made 2024'"),
    "absent key": (
        lines({"src": 1, "dst": 2, "kind": "a"}, {"src": 2, "dst": 3, "kind": "b"}),
        {"where": "Kind!=b"},
        "--where names 'Kind'",
    ),
    "name after a filter": (
        "src,dst\n1,\n1,2.0\n2,3\n",
        {"where": "dst!="},
        "line 3: the id '2.0'",
    ),
    "name after a marker": ("src,dst\n1,2\n2,NULL\n3,007\n", {}, "line 4: the id '007'"),
    "name in a joined id": ("src,dst,port\na,h,1\nb,h,2.0\n", JOINED, "line 3: the id '2.0'"),
    "marker in a joined id": ("src,dst,port\na,h,1\nb,-,1\nc,-,1\n", JOINED, "'dst!=-'"),
    "remark in an id": ('src,dst\nc,"d # 1"\na,b # one\nb,c # two\n', {}, "line 3: taking all"),
    "square of edges": (
        "".join(f"{n} {n + 1} 3 {n + 10} 1\n" for n in range(5)),
        {},
        "square of numbers for a matrix",
    ),
    "small array": (np.arange(12).reshape(4, 3), {"matrix": "adjacency"}, "for a list of edges"),
    "counting row": ("0,1,2\n4,5,6\n", {"input_format": "dense"}, "'0,1,2' for a row"),
}


@pytest.mark.parametrize("name", WARNED)
def test_a_doubtful_reading_gets_one_warning(estimate, caplog, name):
    source, options, cause = WARNED[name]
    estimate(source, "schatten:2", **options)
    assert caplog.text.count(cause) == 1


def test_what_where_leaves_out_or_finds_in_some_records_gets_no_warning(estimate, caplog):
    assert estimate("src,dst\n1,2\n2,Total\n2,3\n", where="dst!=Total") == logdet(PATH)
    text = lines({"src": 1, "dst": 2}, {"src": 2, "dst": 3}, {"src": 3, "dst": 4, "kind": "b"})
    assert estimate(text, where="kind!=b") == logdet(PATH)
    assert not caplog.text


def test_the_column_numbers_of_pandas_are_no_row_of_a_matrix(estimate):
    values = np.random.default_rng(0).random((5, 5))
    found = estimate(pd.DataFrame(values).to_csv(index=False), "schatten:2", input_format="dense")
    assert found == (5, pytest.approx(np.linalg.norm(values)))


def test_joined_zeek_logs_must_have_the_same_fields(estimate, tmp_path):
    assert estimate(ZEEK + ZEEK) == logdet(PATH)
    other = ZEEK.replace("id.orig_p\tid.resp_h", "id.resp_h\tid.orig_p")
    with pytest.raises(InputError, match="line 8: these #fields are not those above"):
        estimate(ZEEK + other, dead_letters=tmp_path / "bad.jsonl")


def test_a_small_square_asks_whether_it_is_a_matrix(estimate, caplog):
    estimate(text := "0 1 0 0\n0 0 0 1\n0 3 0 0\n2 0 2 0\n")
    found = estimate(text, "schatten:2", **advised(caplog.text, "--input-format"))
    assert found == (4, pytest.approx(19**0.5))


def test_a_square_frame_of_fractions_is_a_matrix(estimate):
    values = np.random.default_rng(0).random((4, 4))
    assert estimate(pd.DataFrame(values), "schatten:2") == (
        4,
        pytest.approx(np.linalg.norm(values)),
    )


def test_users_and_items_ask_for_bipartite(estimate, caplog):
    estimate(text := "user,item,rating\n1,1,4\n1,2,3\n2,1,5\n3,2,1\n")
    assert "--bipartite" in caplog.text
    assert estimate(text, bipartite=True) == logdet(RATINGS)


def test_namibia_is_no_missing_value(estimate, caplog):
    assert estimate("from,to\nNA,ZA\nZA,DE\n") == logdet(PATH)
    assert not caplog.text


def test_repeats_in_json_are_summed_and_said_to_be(estimate, caplog):
    text = lines(*({"src": a, "dst": b} for a, b in ["ab", "ab", *TRIANGLE]))
    assert estimate(text) == logdet(["ab", "ab", *TRIANGLE])
    assert "summed" in caplog.text
    assert estimate(text, weights="unit") == logdet(TRIANGLE)


@pytest.mark.parametrize("text", [ALIASES, CONNECT, SURICATA, READ_RIGHTLY["Zeek JSON"][0]])
def test_json_gives_the_same_on_a_topic_as_in_a_file(read_file, text):
    on_topic = decode_records(text.encode().splitlines(), ReadOptions())
    assert not on_topic.faults
    np.testing.assert_equal(vars(on_topic.batch), vars(read_file(text)[0]))


def test_an_id_is_no_weight_or_time():
    record = {"src": "a", "dst": "b", "valid": True, "tid": "x7"}
    batch = decode_records([json.dumps(record).encode()], ReadOptions()).batch
    assert (batch.dst.tolist(), batch.weight.tolist(), batch.time) == (
        node_ids(["b"]).tolist(),
        [1],
        None,
    )


@pytest.mark.parametrize(
    ("text", "dates"),
    [
        ("src,dst,timestamp,time\na,b,2019-03-01 10:00:07,500\n", ["2019-03-01T10:00:07"]),
        ("date,time,src,dst\n2019-03-01,10:00:07,a,b\n", ["2019-03-01T10:00:07"]),
        ("src,dst,time\na,b,20190301100007\n", ["2019-03-01T10:00:07"]),
        ("src,dst,date\na,b,2001\nb,c,2004\n", ["2001-01-01", "2004-01-01"]),
    ],
)
def test_times_are_found_and_understood_in_text_json_and_tables(read_file, text, dates):
    frame = pd.read_csv(io.StringIO(text))
    expected = [datetime.fromisoformat(date).replace(tzinfo=UTC).timestamp() for date in dates]
    for content in text, frame.to_json(orient="records", lines=True), frame.to_parquet():
        assert read_file(content)[0].time.tolist() == expected


@pytest.mark.parametrize(
    ("name", "value"), [("sent", "2024-01-31 12:00:00"), ("sent_at", 1706702400)]
)
def test_a_third_column_of_times_under_an_unusual_name_is_no_weight(read_file, caplog, name, value):
    frame = pd.DataFrame({"sender": ["a"], "recipient": ["b"], name: [value]})
    for content in frame.to_csv(index=False), frame.to_parquet():
        batch, _ = read_file(content)
        assert (batch.weight.tolist(), batch.time.tolist()) == ([1], [1706702400])
    assert f"taking the column '{name}' for time" in caplog.text


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("src,dst,time\na,b,1700000000\n", {"time_unit": "ms"}, "January 1970; check --time-unit"),
        ("src,dst,time\na,b,2001\n", {}, "if they are years"),
        ("#a b c\n", {}, "every line is a comment"),
        ("src,dst\n", {}, "No update was read"),
        ("src,dst\na,b\n", {"where": "src=z"}, "--where left out all 1"),
    ],
)
def test_odd_times_and_empty_reads_never_pass_in_silence(estimate, caplog, text, options, words):
    estimate(text, **options)
    assert words in caplog.text


def test_inspect_shows_the_reading_and_commands_that_run(tmp_path):
    (path := tmp_path / "conn log").write_text(ZEEK)
    shown = run("inspect", path, "--fields", "src=id.orig_h+id.orig_p", "--bipartite").stdout
    rows = list(map(str.split, shown.splitlines()))
    assert rows[0][:2] == ["Format", "TSV"]
    assert ["id.resp_h", "dst"] in rows
    assert ["10.0.0.1+50", "10.0.0.2", "1", "2023-11-14", "22:13:20", "UTC"] in rows
    assert "2023-11-14 22:13:20 UTC to 2023-11-14 22:13:21 UTC" in shown
    for command in shown.splitlines()[-2:]:
        assert "4 nodes" in run(*shlex.split(command)[1:]).stderr
