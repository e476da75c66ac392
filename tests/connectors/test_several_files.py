import gzip

import pytest

import streamspec
from streamspec.contracts import InputError


@pytest.fixture
def parts(tmp_path):
    """Sources 0 to 899 in four files, of which one is empty and only the first has the header."""
    texts = ["".join(f"9,{i}\n" for i in range(low, low + 300)).encode() for low in (0, 300, 600)]
    contents = {1: b"dst,src\n" + texts[0], 2: gzip.compress(texts[1]), 3: b"", 10: texts[2]}
    for number, content in contents.items():
        (tmp_path / f"day-{number}.csv").write_bytes(content)
    return [tmp_path / f"day-{number}.csv" for number in contents]


def sources_in(chunks):
    chunks = list(chunks)
    found = [src for chunk in chunks for src in chunk.batch.src.tolist()]
    assert found == [at for chunk in chunks for at in range(chunk.start, chunk.end)]
    return found


@pytest.mark.parametrize(("start", "end"), [(0, 900), (0, 300), (299, 601), (700, 800), (5, 5)])
def test_a_glob_is_one_log_in_the_order_of_its_numbers(open_file, tmp_path, parts, start, end):
    source = open_file(tmp_path / "day-*.csv")
    for _ in range(2):
        assert sources_in(source.read({0: start}, {0: end})) == list(range(start, end))
        assert sources_in(source.read({})) == list(range(900))
    assert (source.name, source.describe().summary) == ("day", "4 files of CSV (dst, src)")


def test_a_list_of_paths_is_not_taken_for_updates(parts):
    [result] = streamspec.estimate(list(map(str, parts)), ["schatten:2"], matrix="raw")
    assert result.value == pytest.approx(30)


def test_the_last_file_is_followed(open_file, parts):
    source = open_file(parts, follow=True)
    assert len(sources_in(source.read({}))) == 900
    with parts[-1].open("a") as file:
        file.write("9,900\n")
    assert source.growing
    assert sources_in(source.read({0: 900})) == [900]


def test_a_followed_file_that_starts_empty_gets_the_header_of_those_before(open_file, parts):
    parts[-1].write_text("")
    source = open_file(parts, follow=True)
    assert len(sources_in(source.read({}))) == 600
    parts[-1].write_text("9,600\n9,601\n")
    assert sources_in(source.read({0: 600})) == [600, 601]

    saved = source.snapshot()
    parts[-1].rename(f"{parts[-1]}.1")
    parts[-1].write_text("")
    (source := open_file(parts, follow=True)).restore(saved)
    assert sources_in(source.read({0: 601})) == [601]


def test_files_of_different_kinds_or_a_pattern_without_files_are_refused(read_file, tmp_path):
    (tmp_path / "a").write_text("1 2\n")
    (tmp_path / "b").write_text("1 2 3\n")
    with pytest.raises(InputError, match="only one has weights"):
        read_file(tmp_path / "[ab]")
    with pytest.raises(InputError, match="none matches"):
        read_file(tmp_path / "*.csv")
    assert len(read_file("1 2\n", name="[ab]")[0]) == 1


def test_a_spark_folder_is_read_without_its_bookkeeping(read_file, open_file, tmp_path, caplog):
    (folder := tmp_path / "links").mkdir()
    for name in "_SUCCESS", "_metadata", "_committed_12":
        (folder / name).write_text("8,9\n")
    for number in range(5):
        (folder / f"part-0000{number}-c0.csv").write_text("src,dst,note\n1,2,x\n")
    assert len(read_file(folder / "*")[0]) == 5
    assert caplog.text.count("ignoring the column") == 2
    assert open_file(folder / "*").name == "links"


def test_folders_that_a_pattern_matches_are_not_passed_over(read_file, tmp_path, caplog):
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "a").write_text("1 2\n")
    with pytest.raises(InputError, match="only folders match"):
        read_file(tmp_path / "*")
    (tmp_path / "b").write_text("1 2\n")
    assert len(read_file(tmp_path / "**" / "*")[0]) == 2
    assert not caplog.text
    assert len(read_file(tmp_path / "*")[0]) == 1
    assert "skipping folders such as 'old'" in caplog.text


def test_a_file_named_twice_gets_a_warning(read_file, tmp_path, parts, caplog):
    read_file([parts[0], tmp_path / "day-*.csv"])
    assert "named twice" in caplog.text


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("user,item\n1,2\n1,3\n", "item,user\n4,1\n5,1\n", "'item' is dst there and src here"),
        ("% bip unweighted\n1 1\n", "1 2\n", "bipartite"),
    ],
)
def test_files_whose_columns_mean_other_things_are_refused(
    read_file, tmp_path, first, second, cause
):
    (tmp_path / "a").write_text(first)
    (tmp_path / "b").write_text(second)
    with pytest.raises(InputError, match=cause):
        read_file(tmp_path / "*")


def test_a_known_name_may_have_another_role_in_the_next_file(read_file, tmp_path):
    (tmp_path / "a").write_text("u,v,w\n1,2,3\n")
    (tmp_path / "b").write_text("i,j,v\n1,2,3\n")
    assert read_file(tmp_path / "*")[0].weight.tolist() == [3, 3]


def test_given_roles_that_headers_contradict_get_a_warning(read_file, tmp_path, caplog):
    (tmp_path / "a").write_text("src,dst\n1,2\n")
    (tmp_path / "b").write_text("dst,src\n1,2\n")
    assert read_file(tmp_path / "*", columns=("src", "dst"))[0].src.tolist() == [1, 1]
    assert "--columns makes 'dst' src here" in caplog.text
