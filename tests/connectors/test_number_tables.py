import io
import sys

import numpy as np
import pytest

from streamspec.contracts import Batch, ReadOptions, View, node_ids
from streamspec_connectors._files import FileConnector

ABOVE = ["sep=,\n", "Monthly report,,,\n,,,\n", "Report 2024\nDetails,Values,,\n"]


def read(tmp_path, text, **options):
    (path := tmp_path / "table.csv").write_text(text)
    source = FileConnector().source(path, ReadOptions(**options))
    return Batch.concatenate([chunk.batch for chunk in source.read({})])


@pytest.mark.parametrize(
    "text",
    [
        *(f"{above},a,b,c\na,0,1.5,0\nb,1.5,0,1234.25\nc,0,1234.25,0\n" for above in ABOVE),
        ",A,B,C\na,0,1.5,0\nb,1.5,0,1234.25\nc,0,1234.25,0\n",
        ',a,b,c\na,0,1.5,0\nb,1.5,0,"1,234.25"\nc,0,"1,234.25",0\n',
        ";a;b;c\na;0;1,5;0\nb;1,5;0;1.234,25\nc;0;1.234,25;0\n",
        ";a;b;c\na;0;1,5;0\nb;1,5;0;1\xa0234,25\nc;0;1\xa0234,25;0\n",
    ],
)
def test_a_labelled_matrix_is_read_as_spreadsheets_save_it(tmp_path, text):
    batch = read(tmp_path, text)
    assert [*batch.src, *batch.dst] == node_ids(list("bcab")).tolist()
    assert batch.weight.tolist() == [1.5, 1234.25]


@pytest.mark.parametrize("above", ABOVE)
def test_rows_are_read_below_titles_and_a_warning_names_those(tmp_path, caplog, above):
    text = f"{above}a,b,c,d\n0.5,1,2,3\n4,-5,6,7\n8,9,0,1\n"
    expected = [[0.5, 1, 2, 3], [4, -5, 6, 7], [8, 9, 0, 1]]
    assert read(tmp_path, text, view=View.COVARIANCE).vectors.tolist() == expected
    assert caplog.text.count("as a title") == (not above.startswith("sep"))


def test_a_matrix_on_a_pipe_loses_no_row_to_many_comments_above_it(monkeypatch):
    text = b"# remark\n" * 500 + b",a,b,c\na,0,1.5,0\nb,1.5,0,2\nc,0,2,0\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
    [chunk] = FileConnector().source("-", ReadOptions(memory=1 << 16)).read({})
    assert chunk.batch.weight.tolist() == [1.5, 2]


def test_entries_below_a_declared_separator_are_no_rows(tmp_path):
    batch = read(tmp_path, "sep=;\nrow;col;value\n1;2;3\n", view=View.GRAM)
    assert (batch.vectors, batch.weight.tolist()) == (None, [3])


def test_many_rows_of_short_numbers_keep_their_places(tmp_path):
    rows = np.random.default_rng(0).integers(-999, 999, (200, 5)) / 8
    text = "".join(f"{at},{','.join(f'{x:g}' for x in row)}\n" for at, row in enumerate(rows))
    assert np.array_equal(read(tmp_path, f"id,a,b,c,d,e\n{text}", view=View.GRAM).vectors, rows)


def test_a_header_that_lacks_an_end_is_no_edge_without_a_word(tmp_path, caplog):
    read(tmp_path, "dst,weight\nbob,0.5\n7,2.5\n")
    assert "taking 'dst,weight' for an edge" in caplog.text
